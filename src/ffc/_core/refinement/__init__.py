"""Join the clusters that have no genes of their own, and open those that hide some.

Repeating the usual steps inside each cluster, until no marker is left, is the idea of the Allen
Institute's scrattch.hicat and of IDclust (Prompsy et al. 2024).
"""
