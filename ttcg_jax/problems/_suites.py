"""The members of each suite. A suite named after a paper keeps that paper's order.

The papers' ambiguous names follow, each with our reading and our confidence in it. † marks a
reading from memory of the literature, with no written source to check it against.

- Diagonal 6: diagonal6 (high). We use eˣ − (1 + x); the collection's 1 − x has no minimum. This
  makes it raydan2 minus n, and Al-Bayati & Sharif's counts for the two are equal.
- Full Hessian: full_hessian (high). FH3, by its place after Diagonal 8. FH1 and FH2 would not
  finish in the reported 3 iterations.
- GQ1: gq1 (high). The collection's Generalized Quartic, though it also appears as "quadratic".
- PQ, Powell, Cubic†: perturbed_quadratic, ext_powell, ext_white_holst (high). Customary short
  names.
- DENSCHNA, DENSCHNC: denschna, denschnc (formula high, start low). CUTE's two-variable problems and
  starts, repeated. Andrei's code may start from 8.
- Wolfe†, OSP†: wolfe, osp (fairly high). OSP is taken as Oren and Spedicato's power function.
- Shallow†, Strait†: shallow, strait (formula fairly high, start medium).
- GQ2†, Extended BD2†: gq2, ext_bd2 (medium). From Andrei's code; the collection lacks them.
- Generalized PSC1: gen_psc1 (medium). The collection's form, whose sine and cosine terms add to 1.
  Jameel & Abdullah may have run ext_psc1: their counts are close to those of SINCOS.
- ARGLINB: arglinb (medium). CUTE leaves the number of residuals open; we use 5†. It is a rank-one
  quadratic for any number. The start is uncertain.
- NOND†: nond (medium). Shanno's non-diagonal Rosenbrock. nondia is the other candidate.
- Helical: helical (medium). Fletcher and Powell's valley in blocks of 3, so the paper's sizes are
  rounded down.
- Fred: ext_freudenstein_roth (formula medium, start low).
- DIXMAANAB, DIXMAANAF: dixmaanb, dixmaanf (medium, low). The reported 6 iterations suit dixmaana to
  dixmaand, but not dixmaanf.
- Wood, Ex. Wood: wood, ext_wood (low for wood). One formula. The paper's two rows differ, so we
  guess a second start.

In Jameel & Abdullah's table, row 13 should be qf2, but its 14 iterations over four sizes look like
ext_ep1, the next on their list. Rows and names may be shifted there.
"""

SUITES = {
    "jameel2019": """
        ext_trigonometric ext_penalty raydan2 hager gen_tridiagonal1 ext_three_exp diagonal4
        diagonal5 ext_himmelblau gen_psc1 ext_bd1 ext_qp1 qf2 ext_ep1 ext_tridiagonal2 dixmaana
        dixmaanb dixmaanc edensch diagonal6 engval1 denschna denschnc denschnb denschnf ext_bd2 gq1
        diagonal7 diagonal8 full_hessian sincos gq2 arglinb himmelbg himmelbh
    """,
    "albayati2012": """
        ext_trigonometric ext_penalty raydan2 diagonal2 gen_tridiagonal1 ext_tridiagonal1
        ext_three_exp diagonal4 diagonal5 ext_himmelblau ext_psc1 ext_bd1 ext_ep1 dixmaana dixmaanb
        dixmaanc broyden_tridiagonal edensch vardim liarwhd diagonal6 engval1 denschna denschnb
        denschnf gq1 diagonal7 diagonal8 full_hessian sincos gq2 arglinb fletchcr himmelbg himmelbh
    """,
    "alnaemi2022": """
        ext_bd1 wolfe diagonal6 ext_beale dixmaanb dixmaanf nond ext_powell osp perturbed_quadratic
        ext_white_holst shallow wood ext_wood strait ext_three_exp ext_freudenstein_roth qf1 cosine
        gen_tridiagonal2 diagonal5 helical denschnb denschnf
    """,
    "andrei2008": """
        ext_freudenstein_roth ext_trigonometric ext_rosenbrock ext_white_holst ext_beale ext_penalty
        perturbed_quadratic raydan1 raydan2 diagonal1 diagonal2 diagonal3 hager gen_tridiagonal1
        ext_tridiagonal1 ext_three_exp gen_tridiagonal2 diagonal4 diagonal5 ext_himmelblau gen_psc1
        ext_psc1 ext_powell ext_bd1 ext_maratos ext_cliff perturbed_quadratic_diagonal ext_wood
        ext_hiebert qf1 ext_qp1 ext_qp2 qf2 ext_ep1 ext_tridiagonal2 fletchcr bdqrtic tridia arwhead
        nondia nondquar dqdrtic eg2 dixmaana dixmaanb dixmaanc dixmaand dixmaane dixmaanf dixmaang
        dixmaanh dixmaani dixmaanj dixmaank dixmaanl partial_perturbed_quadratic broyden_tridiagonal
        almost_perturbed_quadratic perturbed_tridiagonal_quadratic staircase1 liarwhd power engval1
        cragglvy edensch vardim quartc diagonal6 sinquad denschnb denschnf dixon3dq cosine sine
        biggsb1
    """,
}
