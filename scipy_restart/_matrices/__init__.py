"""Matrices held dense, sparse, as operators or on Dask, and the Hessians made from them."""
