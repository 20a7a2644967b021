"""Lazy GP, Fig. 1: the time an iteration while tuning LeNet-5. It shares lazy_table2's runs."""

from configs.lazy_table2 import get_config

__all__ = ["get_config"]
