"""Lazy GP, Table IV: ResNet on CIFAR-10, 20 trials at a time. It shares lazy_table3's runs."""

from configs.lazy_table3 import get_config

__all__ = ["get_config"]
