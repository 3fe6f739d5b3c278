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
// The posterior can have several modes in the skewness, so its bounds are split into regions. The
// sampled coordinates map to a point in every region, and the target is the sum of the densities of
// those points. For a posterior draw, take region k of theta, z and e with probability
// softmax(log_density)[k]. One region gives an ordinary program.
//
// A region's guide is a Gaussian approximation of (z, e) given theta. It sets that map, Jacobian
// included, so it changes the speed and not the posterior. For no guide, give the identity as
// guide_basis and zeros for its tables and data terms.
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
  int<lower=1> n_regions;
  array[n_regions, n_theta] vector[3] theta_bounds;
  array[n_regions] vector[n_free] theta_centre;
  array[n_regions] matrix[n_free, n_free] theta_root;  // lower triangular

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
  array[3] int<lower=1> guide_size;
  array[n_regions] matrix[n_sites, n_sites] guide_basis;
  array[n_regions] matrix[n_sites, prod(guide_size)] guide_mean;
  array[n_regions] matrix[n_sites, prod(guide_size)] guide_log_precision;
  // The log likelihood as a quadratic in field_sd c and z, times ((aux + [1]) / [2])^[3].
  array[n_regions] vector[n_sites] field_curvature;
  array[n_regions] vector[n_sites] field_slope;
  array[n_regions] matrix[n_sites, n_coefficients] cross_curvature;
  array[n_regions] matrix[n_coefficients, n_coefficients] z_curvature;
  array[n_regions] vector[n_coefficients] z_slope;
  array[n_regions] vector[3] aux_scaling;
  // What that quadratic misses, as a shift and a scale of (z_raw, field_raw), quadratic in theta_raw.
  array[n_regions] matrix[n_coefficients + n_sites, (n_free + 1) * (n_free + 1)] raw_shift;
  array[n_regions] matrix[n_coefficients + n_sites, (n_free + 1) * (n_free + 1)] raw_log_scale;
}
transformed data {
  // These constants differ between regions, so they count.
  vector[n_regions] constant_jacobian;
  for (k in 1:n_regions) {
    constant_jacobian[k] = log_determinant(guide_basis[k]) + sum(log(diagonal(theta_root[k])));
    for (i in 1:n_theta) {
      if (prior_kind[i] != PRIOR_FIXED() && theta_transform[i] == TRANSFORM_LOGIT()) {
        constant_jacobian[k] += log(theta_bounds[k, i, 2] - theta_bounds[k, i, 1]);
      } else if (prior_kind[i] != PRIOR_FIXED() && theta_transform[i] == TRANSFORM_SOFTPLUS()) {
        constant_jacobian[k] += log(theta_bounds[k, i, 3]);
      }
    }
  }
}
parameters {
  vector[n_free] theta_raw;
  vector[n_coefficients] z_raw;
  vector[n_sites] field_raw;
}
transformed parameters {
  array[n_regions] vector[n_theta] theta;
  array[n_regions] vector[n_coefficients] z;
  array[n_regions] vector[n_sites] e;
  vector[n_regions] log_density;
  for (k in 1:n_regions) {
    vector[n_free] u = theta_centre[k] + theta_root[k] * theta_raw;
    vector[n_theta] constrained = natural_parameters(u, prior_kind, prior_args, theta_transform,
                                                     theta_bounds[k]);
    real field_sd = constrained[1];
    real range = constrained[2];
    real skewness = constrained[3];
    real threshold = constrained[4];
    real aux = constrained[5];
    real lp = constant_jacobian[k]
              + parameters_log_prior(u, constrained, prior_kind, prior_args, theta_transform);
    vector[table_size[1]] of_range = axis_basis(range, table_axes[1], table_size[1]);
    vector[table_size[2]] of_skewness = axis_basis(square(skewness), table_axes[2], table_size[2]);
    vector[table_size[3]] of_threshold = axis_basis(threshold, table_axes[3], table_size[3]);

    // The map: z from its margin under the guide, then the field given z.
    vector[n_free + 1] bounded = append_row(1, 3 * tanh(theta_raw / 3));
    vector[(n_free + 1) * (n_free + 1)] features = to_vector(bounded * bounded');
    vector[n_coefficients + n_sites] log_scale = raw_log_scale[k] * features;
    vector[n_coefficients + n_sites] raw = raw_shift[k] * features
                                           + exp(log_scale) .* append_row(z_raw, field_raw);
    vector[prod(guide_size)] basis = tensor_basis(head(of_range, guide_size[1]),
                                                  head(of_skewness, guide_size[2]),
                                                  head(of_threshold, guide_size[3]));
    vector[n_sites] prior_mean = skewness / (square(skewness) + 2.0 / n_sites)
                                 * (guide_mean[k] * basis);
    vector[n_sites] prior_precision = exp(guide_log_precision[k] * basis);
    real weight = pow((aux + aux_scaling[k, 1]) / aux_scaling[k, 2], aux_scaling[k, 3]);
    vector[n_sites] precision = prior_precision + weight * square(field_sd) * field_curvature[k];
    vector[n_sites] slope = prior_precision .* prior_mean + weight * field_sd * field_slope[k];
    lp += sum(log_scale) - 0.5 * sum(log(precision));
    if (n_coefficients > 0) {
      matrix[n_sites, n_coefficients] cross = weight * field_sd * cross_curvature[k];
      matrix[n_coefficients, n_coefficients] root = cholesky_decompose(add_diag(
          weight * z_curvature[k] - crossprod(diag_pre_multiply(inv_sqrt(precision), cross)), 1));
      vector[n_coefficients] rotated = mdivide_left_tri_low(
          root, weight * z_slope[k] - cross' * (slope ./ precision));
      z[k] = mdivide_right_tri_low((rotated + head(raw, n_coefficients))', root)';
      slope -= cross * z[k];
      lp -= sum(log(diagonal(root))) + 0.5 * dot_self(z[k]);
    }
    vector[n_sites] field = guide_basis[k]
                            * (slope ./ precision + tail(raw, n_sites) .* inv_sqrt(precision));

    // The model.
    if (n_terms > 0) {
      vector[n_terms] weights = axis_basis(range, precision_axis, n_terms);
      real growth = range + spacing;
      real contrast = dot_product(field, to_matrix(contrasts * field, n_sites, n_terms) * weights);
      lp -= 0.5 * (growth * contrast + square(dot_product(weights, levels * field))
                   + dot_product(weights, log_dets) - (n_sites - 1) * log(growth));
    } else {
      lp += multi_normal_lpdf(field | rep_vector(0, n_sites), exp(-distance / range));
    }
    lp += std_normal_lcdf((skewness * field - threshold) / sqrt(1 - square(skewness)));
    lp -= n_sites * std_normal_lcdf(-threshold)
          * dot_product(log_z_table, tensor_basis(of_range, of_skewness, of_threshold));
    if (n_rows > 0) {
      vector[n_rows] eta = row_offset + field_sd * field[site];
      if (n_coefficients > 0) {
        eta += design * z[k];
      }
      lp += log_likelihood(y, counts, trials, eta, constrained[size(constrained)],
                           rep_vector(0, 0), family, link, 1);
    }
    theta[k] = constrained;
    e[k] = field;
    log_density[k] = lp;
  }
}
model {
  target += log_sum_exp(log_density);
}
