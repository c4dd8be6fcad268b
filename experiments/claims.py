"""What each paper finds, as tests on the tables of its experiments."""

from bigspatial_jax.harness.claims import Claim, Paper

from .konomi_published import APART, BEST

_PARAMETERS = ("ψ", "λ1", "λ2", "σ²", "τ²")
_RANGES = tuple(f"λ{region},{axis}" for region in (1, 2, 3) for axis in (1, 2))
_FEWER_KNOTS = Claim(
    "The predictive process overstates the nugget, less so with more knots",
    lambda at: at.rising("τ²", "pp_256", "pp_144") and at("pp_256", "τ²") > 0.2,
)
_BANERJEE = {
    "banerjee_covariance": [
        Claim(
            "The predictive process is nearer its parent when that is smoother or of longer range",
            lambda at: (
                at.rising("variance kept", "smoothness_0.5", "smoothness_1.5", "smoothness_5")
                and at.rising("variance kept", "range_2", "range_6", "range_12")
            ),
        )
    ],
    "banerjee_table1": [
        _FEWER_KNOTS,
        Claim(
            "529 knots nearly remove that bias",
            lambda at: at("pp_529", "τ²") < 0.3,
            "at the true parameters that lattice loses 0.27 of the variance",
        ),
        Claim("The parent model recovers the truth", lambda at: at.covers("parent", *_PARAMETERS)),
    ],
    "banerjee_table2": [
        _FEWER_KNOTS,
        Claim(
            "With close pairs, 256 knots find the short range", lambda at: at.covers("pp_256", "λ2")
        ),
    ],
    "banerjee_table3": [_FEWER_KNOTS],
    "banerjee_table4": [
        _FEWER_KNOTS,
        Claim(
            "The predictive process finds every region's ranges",
            lambda at: at.covers("pp_256", *_RANGES),
            "the knots are further apart than most of the ranges",
        ),
    ],
    "banerjee_table5": [
        Claim(
            "The estimates hardly change with the number of knots",
            lambda at: abs(at("pp_256", "τ²") / at("pp_64", "τ²") - 1) < 0.1,
            "these knots are too far apart for this field",
        )
    ],
}

_RANDOM = Claim(
    "Random knots predict better than fixed ones",
    lambda at: max(at("random − fixed", row) for row in ("MSPE (ALL)", "IS (ALL)")) < 0,
)
_VARYING = Claim(
    "A varying covariance predicts better than a stationary one",
    lambda at: max(at("NPC − SPC", row) for row in ("MSPE (ALL)", "IS (ALL)")) < 0,
)
_KATZFUSS = {
    "katzfuss_sim1": [
        _RANDOM,
        _VARYING,
        Claim(
            "A knot at every site predicts worse than 14 knots",
            lambda at: at.rising("IS (ALL)", "fixed14_npc", "full_npc"),
        ),
    ],
    "katzfuss_sim2": [_RANDOM, _VARYING],
    "katzfuss_sim3": [
        _RANDOM,
        Claim(
            "On a stationary field, a varying covariance loses under 5%",
            lambda at: at("NPC − SPC", "IS (ALL)") < 0.05 * at("fixed8_spc", "IS (ALL)"),
        ),
    ],
    "katzfuss_soil": [],
}

_KONOMI = {
    "konomi_table1": [
        Claim(
            "The FSA predicts nearly as well as the full model, and the predictive process worse",
            lambda at: 2 * abs(at("FSA − full", "MSPE")) < at("PP − FSA", "MSPE"),
        ),
        Claim(
            "The predictive process inflates the nugget",
            lambda at: all(at("separate_pp", row) > 2 for row in ("τ²1", "τ²2")),
        ),
        Claim(
            "The knitted covariance predicts better than the leaves apart",
            lambda at: at("separate_fsa", "MSPE") < at("separate_fsa", APART),
        ),
        Claim(
            "An isotropic model adds over a fifth to the MSPE",
            lambda at: at("isotropic", "MSPE") > 1.2 * at("separate_fsa", "MSPE"),
            "the true ranges differ by a factor of 1.7 at most",
        ),
    ],
    "konomi_table2": [
        Claim(
            "A wrong partition doubles the MSPE",
            lambda at: at("fsa_wrong", "MSPE") > 2 * at("full_correct", "MSPE"),
            "that is more than the total variance of 6",
        ),
        Claim(
            "Averaging over trees predicts better than the MAP tree",
            lambda at: at("fsa_tree", "MSPE") < at("fsa_tree", BEST),
        ),
    ],
    "konomi_regions": [
        Claim(
            "The tree prior finds two regions more surely than a flat one",
            lambda at: at.rising("P(2)", "full_flat", "full_treed"),
        ),
        Claim(
            "The FSA finds them more surely than the predictive process",
            lambda at: at.rising("P(2)", "pp121_flat", "fsa121_flat"),
        ),
    ],
    "konomi_bands": [
        Claim(
            "In narrow bands the FSA predicts better than the predictive process",
            lambda at: at.rising("MSPE", "fsa", "pp"),
        )
    ],
    "konomi_global": [
        Claim(
            "Anisotropic bands predict better than isotropic ones",
            lambda at: at("bands", "MSPE") < 0.99 * at("bands_isotropic", "MSPE"),
        )
    ],
}

_TREND_ALONE = "at a new site it predicts the trend alone"
_YANG = {
    "yang_table1": [
        Claim(
            "Over all sites, the collapsed sampler predicts better than Vecchia and the NNGP",
            lambda at: all(at.rising("RMSPE, all", "collapsed", c) for c in ("vecchia", "NNGP")),
        ),
        Claim(
            "Its RMSPE is within 0.15 of 1.94, under the paper's half-t prior",
            lambda at: abs(at("collapsed_half_t", "RMSPE, all") - 1.94) < 0.15,
            "the data do not tell the noise from the fine-scale variance",
        ),
        Claim(
            "The same, when it is told the noise variance",
            lambda at: abs(at("collapsed_known_noise", "RMSPE, all") - 1.94) < 0.15,
        ),
    ],
    "yang_cases": [
        Claim(
            "Over all sites, it predicts better than Vecchia in case 1, and worse in case 5",
            lambda at: (
                at.rising("case 1, all", "collapsed", "vecchia")
                and at.rising("case 5, all", "vecchia", "collapsed")
            ),
        ),
        Claim(
            "At the missing sites too, it gains over 5% in case 1",
            lambda at: (
                at("collapsed", "case 1, held out") < 0.95 * at("vecchia", "case 1, held out")
            ),
            _TREND_ALONE,
        ),
    ],
    "yang_expansion": [],
    "yang_global": [
        Claim(
            "591 basis functions halve the error of 92",
            lambda at: at("collapsed_591", "RMSPE") < 0.55 * at("collapsed_92", "RMSPE"),
        ),
        Claim(
            "It has under half the error of fixed rank kriging",
            lambda at: at("collapsed_591", "RMSPE") < 0.5 * at("FRK", "RMSPE"),
            "both regress on the same basis",
        ),
        Claim(
            "Vecchia predicts better still",
            lambda at: at.rising("RMSPE", "vecchia", "collapsed_591"),
        ),
    ],
}

PAPERS = {
    "banerjee": Paper("Banerjee, Gelfand, Finley and Sang (2008)", _BANERJEE, ("banerjee_table5",)),
    "katzfuss": Paper("Katzfuss (2013)", _KATZFUSS, ("katzfuss_soil",)),
    "konomi": Paper("Konomi, Sang and Mallick (2014)", _KONOMI, ("konomi_bands", "konomi_global")),
    "yang": Paper("Yang and Bradley", _YANG, ("yang_global",)),
}
