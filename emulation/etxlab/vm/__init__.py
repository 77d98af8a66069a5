"""Debian's kernel under QEMU, for machines that lack mac80211_hwsim or must be kept apart."""
