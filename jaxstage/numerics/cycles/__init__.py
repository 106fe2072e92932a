"""The mathematics of one cycle on a branch, by multiple shooting.

A cycle is a ring of *nodes*, each a state and the duration of the *segment* that leads from it to the next. A segment
is short enough for Newton's method however unstable the whole cycle is. A map's durations are whole numbers of steps,
and some are zero if its period is short.

A node's coordinates are the logarithms of the densities that are present there, and the signed states themselves.

    segment       one segment, with its derivatives
    newton        one step of Newton's method on all of them, and the branch's tangent
    condensation  the linear algebra of a ring
"""
