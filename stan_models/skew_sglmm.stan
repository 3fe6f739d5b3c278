// A spatial generalised linear mixed model with a closed-skew-normal field.
//
//   y[i] ~ family(offset[i] + design[i] z + field_sd e[site[i]]),   z ~ N(0, I)
//   p(e) = N(e; 0, C) prod_s Phi((skewness e[s] - threshold) / sqrt(1 - skewness^2)) / Z
//   C    = exp(-distance / range)
//   Z    = P(W > threshold), W ~ N(0, (1 - skewness^2) I + skewness^2 C)
//
// theta is (field_sd, range, skewness, threshold, the family's own parameter). Fixing the skewness
// at 0 gives the Gaussian field. The coefficients' prior mean and scale are in offset and design.
//
// Z comes as a table for these sites: Chebyshev coefficients, in (range, skewness^2, threshold), of
// log Z / (n_sites log Phi(-threshold)). With n_terms > 0, C^-1 and its determinant come as tables
// in the range too, so that no gradient needs a factorisation; with 0, C is factorised.
//
// The guide is a Gaussian approximation of (z, e) given theta. It sets the coordinates that are
// sampled, Jacobian included, so it changes the speed and not the posterior. For no guide, give the
// identity as guide_basis and zeros for its tables and data terms.
functions {
  #include functions/priors.stan
  #include functions/families.stan
  #include functions/skew_tables.stan
}
data {
  int<lower=2> n_sites;
  matrix[n_sites, n_sites] distance;

  int<lower=0> n_rows;
  int<lower=0> n_coefficients;
  int family;
  int link;
  vector[n_rows] y;
  array[n_rows] int counts;
  vector[n_rows] trials;
  vector[n_rows] row_offset;
  matrix[n_rows, n_coefficients] design;
  array[n_rows] int<lower=1, upper=n_sites> site;

  // See functions/priors.stan.
  int<lower=5, upper=5> n_theta;
  int<lower=0> n_free;
  int n_prior_args;
  array[n_theta] int prior_kind;
  array[n_theta] vector[n_prior_args] prior_args;
  array[n_theta] int theta_transform;
  array[n_theta] vector[3] theta_bounds;
  vector[n_free] theta_centre;
  matrix[n_free, n_free] theta_root;

  array[3] vector[4] table_axes;
  array[3] int<lower=1> table_size;
  vector[prod(table_size)] log_z_table;

  // With g = range + spacing, C^-1 = g contrast + level level' and
  // log |C| = log_det - (n_sites - 1) log g. These are the Chebyshev coefficients of the three.
  int<lower=0> n_terms;
  vector[4] precision_axis;
  real<lower=0> spacing;
  matrix[n_terms * n_sites, n_sites] contrasts;
  matrix[n_terms, n_sites] levels;
  vector[n_terms] log_dets;

  // e = guide_basis c. The tables give each c's approximate prior, on the axes of log Z.
  matrix[n_sites, n_sites] guide_basis;
  array[3] int<lower=1> guide_size;
  matrix[n_sites, prod(guide_size)] guide_mean;
  matrix[n_sites, prod(guide_size)] guide_log_precision;
  // The log likelihood as a quadratic in field_sd c and z, times ((aux + [1]) / [2])^[3].
  vector[n_sites] field_curvature;
  vector[n_sites] field_slope;
  matrix[n_sites, n_coefficients] cross_curvature;
  matrix[n_coefficients, n_coefficients] z_curvature;
  vector[n_coefficients] z_slope;
  vector[3] aux_scaling;
}
parameters {
  vector[n_free] theta_raw;
  vector[n_coefficients] z_raw;
  vector[n_sites] field_raw;
}
transformed parameters {
  vector[n_theta] theta = parameters_lp(theta_centre + theta_root * theta_raw, prior_kind,
                                        prior_args, theta_transform, theta_bounds);
  vector[n_coefficients] z;
  vector[n_sites] e;
  real log_jacobian;
  real log_z;
  {
    vector[table_size[1]] of_range = axis_basis(theta[2], table_axes[1], table_size[1]);
    vector[table_size[2]] of_skewness = axis_basis(square(theta[3]), table_axes[2], table_size[2]);
    vector[table_size[3]] of_threshold = axis_basis(theta[4], table_axes[3], table_size[3]);
    log_z = n_sites * std_normal_lcdf(-theta[4])
            * dot_product(log_z_table, tensor_basis(of_range, of_skewness, of_threshold));

    vector[prod(guide_size)] basis = tensor_basis(head(of_range, guide_size[1]),
                                                  head(of_skewness, guide_size[2]),
                                                  head(of_threshold, guide_size[3]));
    vector[n_sites] prior_mean = theta[3] / (square(theta[3]) + 2.0 / n_sites) * (guide_mean * basis);
    vector[n_sites] prior_precision = exp(guide_log_precision * basis);
    real weight = pow((theta[5] + aux_scaling[1]) / aux_scaling[2], aux_scaling[3]);
    vector[n_sites] precision = prior_precision + weight * square(theta[1]) * field_curvature;
    vector[n_sites] slope = prior_precision .* prior_mean + weight * theta[1] * field_slope;
    log_jacobian = -0.5 * sum(log(precision));
    if (n_coefficients > 0) {
      // z from its margin under the guide, then the field given z.
      matrix[n_sites, n_coefficients] cross = weight * theta[1] * cross_curvature;
      matrix[n_coefficients, n_coefficients] root = cholesky_decompose(
          add_diag(weight * z_curvature - crossprod(diag_pre_multiply(inv_sqrt(precision), cross)), 1));
      vector[n_coefficients] rotated = mdivide_left_tri_low(
          root, weight * z_slope - cross' * (slope ./ precision));
      z = mdivide_right_tri_low((rotated + z_raw)', root)';
      slope -= cross * z;
      log_jacobian -= sum(log(diagonal(root)));
    }
    e = guide_basis * (slope ./ precision + field_raw .* inv_sqrt(precision));
  }
}
model {
  target += log_jacobian - log_z;
  z ~ std_normal();
  if (n_terms > 0) {
    vector[n_terms] weights = axis_basis(theta[2], precision_axis, n_terms);
    real growth = theta[2] + spacing;
    real contrast = dot_product(e, to_matrix(contrasts * e, n_sites, n_terms) * weights);
    target += -0.5 * (growth * contrast + square(dot_product(weights, levels * e))
                      + dot_product(weights, log_dets) - (n_sites - 1) * log(growth));
  } else {
    e ~ multi_normal(rep_vector(0, n_sites), exp(-distance / theta[2]));
  }
  target += std_normal_lcdf((theta[3] * e - theta[4]) / sqrt(1 - square(theta[3])));
  if (n_rows > 0) {
    vector[n_rows] eta = row_offset + theta[1] * e[site];
    if (n_coefficients > 0) {
      eta += design * z;
    }
    target += log_likelihood(y, counts, trials, eta, theta[5], family, link);
  }
}
