// Chebyshev interpolation for skew_sglmm.stan.

// An axis is (near, far, centre, half). Its coordinate is
// t = (log((x + near) / (1 + x / far)) - centre) / half, which lies in [-1, 1].
// Returns the polynomials T_0(t) .. T_(n-1)(t).
vector axis_basis(real x, vector axis, int n) {
  real t = (log((x + axis[1]) / (1 + x / axis[2])) - axis[3]) / axis[4];
  vector[n] basis;
  basis[1] = 1;
  if (n > 1) {
    basis[2] = t;
  }
  for (k in 3:n) {
    basis[k] = 2 * t * basis[k - 1] - basis[k - 2];
  }
  return basis;
}

// Every product a[i] b[j] c[k], with k changing fastest.
vector tensor_basis(vector a, vector b, vector c) {
  return to_vector(to_vector(c * b') * a');
}
