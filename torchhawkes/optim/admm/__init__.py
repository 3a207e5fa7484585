"""Consensus ADMM on bipartite graphs of workers (Tran, 2015, chapter 6)."""
