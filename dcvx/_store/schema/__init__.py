"""The format of stores and pickles. Every stored name is a literal here, so the code's own names are free to change.

What a released version wrote must go on opening. So never change or reuse a stored name, give a new one a default,
and raise the version if an older dcvx would misread a store without it. docs/store.md describes the layout.
"""

FORMAT_VERSION = 3
