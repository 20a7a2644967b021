"""AccSMBO, Fig. 5: a logistic regression's penalty on pc4, against four rivals."""

from ml_collections import ConfigDict

from configs._accsmbo import penalty_search


def get_config(size: str) -> ConfigDict:
    return penalty_search(size, ("pc4",))
