"""AccSMBO, Fig. 6: a logistic regression's penalty on rcv1, against four rivals."""

from ml_collections import ConfigDict

from configs._accsmbo import penalty_search


def get_config(size: str) -> ConfigDict:
    return penalty_search(size, ("rcv1",))
