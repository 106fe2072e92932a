"""The mathematics of one age-structured member.

The density ρ(t, a) of individuals of age a obeys the McKendrick equation,

    ∂ρ/∂t + ∂ρ/∂a = −μ(a, S) ρ,        B(t) = ρ(t, 0) = ∫ β(a, S) ρ da,        S(t) = ∫ w(a) ρ da,

where μ is the mortality, β the fertility and B the birth rate. The vector S holds the *sizes*: totals of the population
under the weights w, through which crowding acts. A *pulse* is a Dirac mass in β or in μ. Where the two kinds share an
age, births come first.

At an equilibrium ρ = B l(a), with survival l(a) = exp(−H(a)) and cumulative hazard H(a) = ∫₀ᵃ μ. So the unknowns are
finitely many, y = (B, S), and they satisfy the stationary renewal equation

    B = B ∫ β l da,        S = B ∫ w l da.

    unknowns        where B and S lie in a vector
    quadrature      the Gauss rule on one panel
    horizon         the age at which the panels end, and what lies beyond
    mesh            the panels' edges and nodes
    life_table      survival, and the integrals above
    characteristic  the function whose roots are an equilibrium's growth rates
    characteristic_roots
                    the search for its rightmost roots
    balance         the renewal equation above, and the stability of its solutions
    renewal         the same, as the search for equilibria takes it
    cohorts         one time step along the characteristics
    simulation      many such steps
    period          the period of a simulated series
"""
