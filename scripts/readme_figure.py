"""Draw docs/profile.png, the README's figure, from a simulated cohort."""

from pathlib import Path

import bayes_lotox as lx

NAMES = {
    "naus": "nausea",
    "inf": "infection",
    "oral": "mucositis",
    "car": "cardiac",
    "oto": "hearing",
    "neur": "nerves",
}
GRADES = dict.fromkeys(["naus", "inf", "oral"], "generic") | dict.fromkeys(["car", "oto", "neur"], "binary")

panel = lx.read_panel(lx.simulated_cohort(), subject="patient", time="cycle", items=list(NAMES))
posterior = lx.LatentMarkov(4, "I(age - 15)").sample(lx.merge_grades(panel, GRADES), seed=1)
posterior = posterior.rename_states(["no LOTox", "low", "moderate", "high"])
table = posterior.profiles()
widths = (table["p_upper"] - table["p_lower"]).groupby(table["patient"]).sum()
changes = posterior.decode().groupby("patient")["local"].nunique()
axes = lx.figures.patient(posterior, widths[changes == 3].idxmax(), item_names=NAMES)
axes[0].set_title("A simulated patient", loc="left", fontweight="bold", fontsize=10)
axes[0].figure.savefig(Path(__file__).parents[1] / "docs" / "profile.png", dpi=130)
