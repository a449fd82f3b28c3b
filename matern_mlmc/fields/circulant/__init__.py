"""The field by circulant embedding of its covariance on a regular grid."""
