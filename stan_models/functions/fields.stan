// Nearest-neighbour fields. Each site's innovation is its value, less a weighted sum of its
// neighbours', over its conditional sd. Needs functions/sparse.stan.
//
// The weights and the log precisions are series in z, the field's standardised shape: the logs of
// its range and smoothness, and its log anisotropy ratio times the cosine and sine of twice the angle.
// A term of the series is the product over j of cos(degree_j (pi / 2 - atan z_j)).
//
// Row f of `sizes` has the field's sites, neighbours, copies and terms, and of `shape_of` the places
// in theta of its range, smoothness, ratio and angle, or 0. For each field in turn, `index` has the
// neighbours of each site and then each copy's entries of x; `values` has the centre and inverse
// scale of the shape, the degrees, the weights' coefficients, and the log precisions' for z and the terms.

// x with each field replaced by its innovations, and then the log Jacobian of that change.
vector whitened(vector x, vector theta, array[,] int sizes, array[,] int shape_of,
                array[] int index, vector values) {
  vector[rows(x)] white = x;
  real log_jacobian = 0;
  int listed = 0;
  int read = 0;
  for (f in 1:size(sizes)) {
    int n = sizes[f, 1];
    int m = sizes[f, 2];
    int n_terms = sizes[f, 4];
    vector[4] shape = rep_vector(0, 4);
    shape[1] = log(theta[shape_of[f, 1]]);
    shape[2] = log(theta[shape_of[f, 2]]);
    if (shape_of[f, 3] > 0) {
      shape[3] = log(theta[shape_of[f, 3]]) * cos(theta[shape_of[f, 4]] * (pi() / 90));
      shape[4] = log(theta[shape_of[f, 3]]) * sin(theta[shape_of[f, 4]] * (pi() / 90));
    }
    vector[4] z = (shape - segment(values, read + 1, 4)) .* segment(values, read + 5, 4);
    read += 8;
    vector[n_terms] terms = rep_vector(1, n_terms);
    for (j in 1:4) {
      terms = terms .* cos(segment(values, read + 1, n_terms) * (pi() / 2 - atan(z[j])));
      read += n_terms;
    }
    vector[n * m] weights = to_matrix(segment(values, read + 1, n * m * n_terms), n * m, n_terms)
                            * terms;
    read += n * m * n_terms;
    vector[n] logs = to_matrix(segment(values, read + 1, n * (4 + n_terms)), n, 4 + n_terms)
                     * append_row(z, terms);
    read += n * (4 + n_terms);
    for (c in 1:sizes[f, 3]) {
      array[n] int entries = segment(index, listed + n * (m + c - 1) + 1, n);
      vector[n] own = x[entries];
      white[entries] = exp(logs) .* (own - padded_times(m, segment(index, listed + 1, n * m),
                                                        weights, own));
      log_jacobian += sum(logs);
    }
    listed += n * (m + sizes[f, 3]);
  }
  return append_row(white, log_jacobian);
}
