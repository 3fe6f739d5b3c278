// The Matern correlation 2^(1-k) / Gamma(k) (d/r)^k K_k(d/r), for any real smoothness k.
//
// Stan has no Bessel function of real order. The correlation is a mixture of Gaussian kernels,
//   C(d) = integral of t^(k-1) exp(-t) exp(-d^2 / (4 r^2 t)) dt / Gamma(k),
// summed here by the trapezoid rule on equally spaced nodes in log(r^2 t). The kernels then
// depend on no parameter, the weights are positive, and the matrix is positive semi-definite.
//
// Nodes should run from log(d^2 / 80) at the least distance to log(r^2 (25 + 3 k)) at the greatest
// range and smoothness. A step of 0.25 keeps the error under 1e-6 up to k = 15.

// One row for each distance, one column for each node.
matrix matern_kernels(vector squared_distance, vector nodes) {
  return exp(squared_distance * (-0.25 * exp(-nodes))');
}

vector matern_weights(real range, real smoothness, vector nodes) {
  vector[rows(nodes)] log_t = nodes - 2 * log(range);
  return (nodes[2] - nodes[1]) * exp(smoothness * log_t - exp(log_t) - lgamma(smoothness));
}

// The closed form for smoothness = degree + 1/2, with degree 0, 1 or 2. x is d / r.
vector matern_closed(vector x, int degree) {
  if (degree == 0) {
    return exp(-x);
  }
  return exp(-x) .* (1 + x .* (1 + x * ((degree - 1) / 3.0)));
}

// Where distances are data, the sum is needed only at 12 Chebyshev knots in each panel of log
// distance. Polynomials through them give the rest to 1e-10, at a tenth of the cost.
// A distance has the `place` log(d / least d) / PANEL_WIDTH(), and panel j starts at place j - 1.
real PANEL_WIDTH() { return 0.4; }

vector knot_angles() {
  return (linspaced_vector(12, 1, 12) - 0.5) * pi() / 12;
}

vector panel_knots(real least, int n_panels) {
  vector[12 * n_panels] place;
  for (j in 1:n_panels) {
    place[(12 * j - 11):(12 * j)] = j - 0.5 + cos(knot_angles()) / 2;
  }
  return least * exp(PANEL_WIDTH() * place);
}

// For each place, the weights of its panel's knots.
matrix panel_basis(vector place) {
  row_vector[11] degrees = linspaced_row_vector(11, 1, 11);
  vector[rows(place)] angles = acos(2 * (place - floor(place)) - 1);
  return (1 + 2 * cos(angles * degrees) * cos(knot_angles() * degrees)') / 12;
}

// Of places in increasing order, panel j has those after ends[j] up to ends[j + 1].
array[] int panel_ends(vector place, int n_panels) {
  array[n_panels + 1] int ends = rep_array(0, n_panels + 1);
  int i = 0;
  for (j in 1:n_panels) {
    while (i < rows(place) && place[i + 1] < j) {
      i += 1;
    }
    ends[j + 1] = i;
  }
  return ends;
}

vector interpolate(vector at_knots, matrix basis, array[] int ends) {
  vector[rows(basis)] values;
  for (j in 1:(size(ends) - 1)) {
    if (ends[j + 1] > ends[j]) {
      values[(ends[j] + 1):ends[j + 1]]
          = basis[(ends[j] + 1):ends[j + 1]] * at_knots[(12 * j - 11):(12 * j)];
    }
  }
  return values;
}

// The position of each cell of a symmetric n x n matrix in (diagonal, pair 1, pair 2, ...).
// Sites that are not listed as a pair coincide.
array[] int pair_positions(array[] int first, array[] int second, int n) {
  array[n * n] int position = rep_array(1, n * n);
  for (i in 1:size(first)) {
    position[(first[i] - 1) * n + second[i]] = i + 1;
    position[(second[i] - 1) * n + first[i]] = i + 1;
  }
  return position;
}

// The diagonal is never below the sum of the weights, which rounding could take above 1.
matrix matern_matrix(vector pairs, real total_weight, array[] int position, int n) {
  vector[rows(pairs) + 1] cells = append_row(fmax(1, total_weight) + 1e-8, pairs);
  return to_matrix(cells[position], n, n);
}
