"""AccSMBO, Fig. 4: the acquisition, the prior from auto-sklearn's files, and their product."""

from ml_collections import ConfigDict

from configs import sized
from configs._accsmbo import PRIOR_SETTING


def get_config(size: str) -> ConfigDict:
    return sized(
        size,
        "papers.accsmbo.prior.weighted_acquisition",
        prior_setting=PRIOR_SETTING,
        observed_at=(0.05, 0.2, 0.35, 0.5, 1.0),
        ripple_height=0.15,
        ripple_frequency=8.0,
        epochs=5,
        seed=0,
    )
