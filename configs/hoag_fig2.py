"""HOAG, Fig. 2: tolerance sequences. It shares its runs with hoag_fig3."""

from configs.hoag_fig3 import get_config

__all__ = ["get_config"]
