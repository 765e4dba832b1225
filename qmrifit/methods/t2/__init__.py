"""Transverse relaxometry: T2, T2*, T1rho and myelin water."""
