"""Compressed sensing of each series alone: QCBP and the LASSO."""
