// The Matern correlation 2^(1-k) / Gamma(k) (d/r)^k K_k(d/r), for any real smoothness k.
//
// Stan has no Bessel function of real order. The correlation is a mixture of Gaussian kernels,
//   C(d) = integral of t^(k-1) exp(-t) exp(-d^2 / (4 r^2 t)) dt / Gamma(k),
// summed here by the trapezoid rule on equally spaced nodes in log(r^2 t). The kernels then
// depend on no parameter, the weights are positive, and the matrix is positive semi-definite.
//
// Nodes should run from log(d^2 / 80) at the least distance to log(r^2 (25 + 3 k)) at the greatest
// range and smoothness. A step of 0.25 keeps the error under 1e-6 up to k = 15.

// One row for each pair of sites, one column for each node.
matrix matern_kernels(vector squared_distance, vector nodes) {
  return exp(squared_distance * (-0.25 * exp(-nodes))');
}

vector matern_weights(real range, real smoothness, vector nodes) {
  vector[rows(nodes)] log_t = nodes - 2 * log(range);
  return (nodes[2] - nodes[1]) * exp(smoothness * log_t - exp(log_t) - lgamma(smoothness));
}

// The position of each cell of a symmetric n x n matrix in (diagonal, pair 1, pair 2, ...),
// with pairs in the order (1, 2), (1, 3), ..., (1, n), (2, 3), ...
array[] int pair_positions(int n) {
  array[n * n] int position = rep_array(1, n * n);
  int last = 1;
  for (i in 1:(n - 1)) {
    for (j in (i + 1):n) {
      last += 1;
      position[(i - 1) * n + j] = last;
      position[(j - 1) * n + i] = last;
    }
  }
  return position;
}

// The diagonal is never below the sum of the weights, which rounding could take above 1.
matrix matern_matrix(matrix kernels, vector weights, array[] int position, int n) {
  vector[rows(kernels) + 1] cells = append_row(fmax(1, sum(weights)) + 1e-8, kernels * weights);
  return to_matrix(cells[position], n, n);
}
