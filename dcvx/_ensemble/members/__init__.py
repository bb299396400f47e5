"""The members of the ensemble. Those of a stage are fitted side by side, and may build on earlier stages."""

from dcvx._ensemble.members.additive import Additive
from dcvx._ensemble.members.certified import Certified
from dcvx._ensemble.members.few_planes import FewPlanes
from dcvx._ensemble.members.index import Index
from dcvx._ensemble.members.line import Line
from dcvx._ensemble.members.member import Member
from dcvx._ensemble.members.quadratic import Quadratic
from dcvx._ensemble.members.ridge import Ridge

STAGES: list[list[Member]] = [
    [Line()],
    [
        Additive("parabolas", pieces=1),
        Additive("additive"),
        Additive("additive with kinks", pieces=12, has_kinks=True),
        Quadratic("quadratic", pieces=1),
        Quadratic("sparse quadratic", is_sparse=True),
        Index("index"),
    ],
    [Certified("certified 0.1", gamma=0.1), Certified("certified 0.01", gamma=0.01, least_rows=50)],
    [
        FewPlanes("6 planes", count=6, temperature=0.1, sparsity=0.5, ridge=0.03),
        FewPlanes("12 planes", count=12, temperature=0.3, sparsity=0.15, ridge=1.0, least_rows=50),
        FewPlanes("24 planes", count=24, temperature=0.3, sparsity=0.1, ridge=0.2, least_rows=50),
    ],
    [Ridge("ridge", pilot="12 planes")],
]
