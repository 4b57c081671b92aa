"""The words, in lower case, by which the columns of tables are commonly called."""

ENERGY_WORDS = {"energy", "energies", "energie", "énergie", "energia", "energía", "erecoil"}
ENERGY_SYMBOLS = {"e", "er", "enr", "eee", "erec", "ereco", "edep", "etrue", "q", "recoil"}
SUBSCRIPTS = {"e", "r", "nr", "ee", "rec", "reco", "recoil", "dep", "true", "meas", "obs", "in"}
SPREAD_WORDS = {
    *("err", "error", "errors", "sigma", "σ", "unc", "uncertainty", "std", "stat", "sys", "delta"),
    *("resolution", "res", "width", "fwhm", "threshold"),
}
SIDES = {
    **dict.fromkeys(("low", "lo", "lower", "min", "left", "from", "start"), "low"),
    **dict.fromkeys(("high", "hi", "upper", "up", "max", "right", "to", "end", "stop"), "high"),
}
EDGE_WORDS = {"low", "lo", "lower", "min", "high", "hi", "upper", "max", "edge", "edges"}
CENTRE_WORDS = {"centre", "center", "centres", "centers", "mid", "midpoint"}
COUNT_WORDS = {"count", "counts", "cts", "entries", "events", "nevents", "content", "observed"}
RATE_WORDS = {*COUNT_WORDS - {"observed"}, "rate", "dru"}
SPEED_WORDS = {"v", "speed", "speeds", "velocity"}
EFFICIENCY_WORDS = {
    *("efficiency", "efficiencies", "eff", "acceptance", "acc", "effizienz", "efficacité"),
}
BACKGROUND_WORDS = {"background", "bkg", "rate", "counts", "events", "dru", "density"}
QUENCHING_WORDS = frozenset({"quenching", "qf", "yield"})
RESOLUTION_WORDS = {"resolution", "sigma", "σ"}
HALO_WORDS = {"density", "f", "fv", "pdf", "probability", "eta", "η"}
ENERGY_ADJECTIVES = {
    *("recoil", "nuclear", "measured", "deposited", "true", "reconstructed", "simulated"),
    *("observed", "detected", "calibrated", "event", "events", "nr"),
}
INDEX_WORDS = {"index", "idx", "id", "i", "n", "no", "number", "num", "row", "event", "entry"}
INDEX_WORDS |= {"unnamed", "point", "bin"}
SIGNAL_WORDS = {"pe", "phe", "phd", "npe", "photoelectron", "photoelectrons", "adc", "adu"}
ENERGY_NAME_WORDS = ENERGY_WORDS | ENERGY_SYMBOLS | SUBSCRIPTS | ENERGY_ADJECTIVES
KNOWN_WORDS = {
    *(ENERGY_NAME_WORDS | SPREAD_WORDS),
    *(EDGE_WORDS | CENTRE_WORDS | COUNT_WORDS | INDEX_WORDS | SIGNAL_WORDS | SPEED_WORDS),
    *(EFFICIENCY_WORDS | BACKGROUND_WORDS | HALO_WORDS),
    *("time", "t", "x", "y", "z", "s", "d", "weight", "flag", "run", "value", "expected"),
}
