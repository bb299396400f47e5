"""Frontier analysis by stochastic nonparametric envelopment of data (Kuosmanen and Kortelainen 2012).

First a monotone convex or concave function is fitted through the middle of the firms. Then its residuals are split into
noise and inefficiency, and the function is moved by the mean inefficiency to become the frontier.
"""
