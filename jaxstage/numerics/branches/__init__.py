"""The mathematics of one branch of equilibria along a parameter.

A branch is a curve of points z = (y, λ), the state followed by the parameter, on which the residual F(y, λ) is zero.
It lies on one *face*: a set of entries that are present, while the others stay at zero.

    curve         the equations, the units of arclength, and Newton's corrector
    branch_tests  the test functions, which change where something happens on a branch
    step          one step along a branch, and the search that locates those changes
    arclength     many steps: their lengths, and where a branch ends
    detectors     what kind of point a located change is, and which branch leaves it
"""
