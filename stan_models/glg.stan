// The Gaussian-log-Gaussian model of Palacios and Steel (2006).
//
//   y = X beta + sigma eps(s) / sqrt(lambda(s)) + noise,    noise ~ N(0, nugget_ratio sigma^2),
//   eps ~ N(0, C),    log lambda ~ N(-tail / 2, tail C),    C Matern(range, smoothness).
//
// That is mixing = 1; rows at one site share eps and lambda. With mixing = 0, lambda is 1 and this
// is Bayesian kriging. With mixing = 2, lambda divides the variance of the noise and not of the
// field, and log lambda ~ N(-tail / 2, tail I); each row must then be given as a site of its own.
// With anisotropic = 1 the range is range sqrt(ratio) along `angle` (degrees anticlockwise from
// the x axis) and range / sqrt(ratio) across it.
//
// eps and beta are integrated out. log lambda is non-centred, and mixes best with suspected
// outliers as the first sites. sigma is sampled relative to its estimate given all else.
functions {
  #include functions/priors.stan
  #include functions/matern.stan
}
data {
  int<lower=2> n_sites;
  int<lower=n_sites> n_rows;
  int<lower=0> p;
  array[n_rows] int<lower=1, upper=n_sites> site;
  matrix[n_rows, p + 1] Xy;                  // the columns of X, then y
  matrix[p + 1, p + 1] beta_prior;           // [Q, Q m; m'Q, m'Q m] for beta ~ N(m, inverse(Q))
  int<lower=0, upper=2> mixing;
  vector[n_sites] mixed;                     // 1, or 0 to test lambda = 1 at a site
  int<lower=0, upper=1> anisotropic;

  // Every pair of sites that lie apart, nearest first, with its distance or, if anisotropic, its
  // x and y differences.
  int<lower=1> n_pairs;
  array[n_pairs] int<lower=1, upper=n_sites> first;
  array[n_pairs] int<lower=1, upper=n_sites> second;
  matrix[n_pairs, 1 + anisotropic] lags;
  int<lower=2> n_nodes;
  vector[n_nodes] nodes;                     // see functions/matern.stan

  // Priors of (nugget_ratio, tail, range, smoothness, ratio, angle, sigma): functions/priors.stan.
  // If range_given_smoothness is 1, the third is that of range sqrt(2 smoothness).
  int<lower=0, upper=1> range_given_smoothness;
  int<lower=0> n_free;
  int<lower=1> n_prior_args;
  array[7] int prior_kind;
  array[7] vector[n_prior_args] prior_args;
  array[7] int theta_transform;
  array[7] vector[3] theta_bounds;

  // These change the speed of sampling and not its target.
  vector[n_free] theta_centre;
  real<lower=0> sigma_guess;
  real<lower=0, upper=1> sigma_anchor;       // 1 under a vague prior, 0 under a tight one
}
transformed data {
  int n_mixing = (mixing > 0) * n_sites;
  int n_sigma = prior_kind[7] != PRIOR_FIXED();
  int n_shape = n_free - n_sigma;
  array[n_sites * n_sites] int position = pair_positions(first, second, n_sites);

  int degree = -1;                           // of the Matern's closed form, if it has one
  for (j in 0:2) {
    if (prior_kind[4] == PRIOR_FIXED() && prior_args[4, 1] == j + 0.5) {
      degree = j;
    }
  }
  int n_places = anisotropic || degree >= 0 ? 0 : n_pairs;
  vector[n_places] place;
  int n_panels = 0;
  if (n_places > 0) {
    place = log(col(lags, 1) / lags[1, 1]) / PANEL_WIDTH();
    while (n_panels <= place[n_places]) {
      n_panels += 1;
    }
  }
  array[n_panels + 1] int ends = panel_ends(place, n_panels);
  matrix[n_places, 12] basis;
  matrix[12 * n_panels, n_nodes] kernels;
  if (n_places > 0) {
    basis = panel_basis(place);
    kernels = matern_kernels(square(panel_knots(lags[1, 1], n_panels)), nodes);
  }

  // The rows enter through their means at each site and their spread about those means.
  vector[n_sites] count = rep_vector(0, n_sites);
  matrix[n_sites, p + 1] means = rep_matrix(0, n_sites, p + 1);
  for (i in 1:n_rows) {
    count[site[i]] += 1;
    means[site[i]] += Xy[i];
  }
  means = diag_pre_multiply(inv(count), means);
  matrix[p + 1, p + 1] within = crossprod(Xy - means[site]);

  // Adding to the last cell moves the log density by a constant, and keeps an exact fit factorable.
  matrix[p + 1, p + 1] padded_prior = beta_prior;
  padded_prior[p + 1, p + 1] += 1e-6;
}
parameters {
  vector[n_shape] shape_raw;
  vector[n_sigma] sigma_raw;
  vector[n_mixing] mixing_raw;
}
transformed parameters {
  vector[7] theta;
  vector[n_sites] log_mixing = rep_vector(0, n_sites);
  matrix[p + 1, p + 1] normal_equations;     // Cholesky factor of [X y]' V^-1 [X y] + beta_prior
  real log_prior;
  real log_likelihood;
  {
    vector[n_shape] u = head(theta_centre, n_shape) + shape_raw;
    vector[6] shape = natural_parameters(u, prior_kind[1:6], prior_args[1:6], theta_transform[1:6],
                                         theta_bounds[1:6]);
    real nugget_ratio = shape[1];
    real range = range_given_smoothness ? shape[3] / sqrt(2 * shape[4]) : shape[3];
    vector[n_nodes] weights = matern_weights(range, shape[4], nodes);
    vector[n_pairs] pairs;
    if (anisotropic) {
      real angle = shape[6] * pi() / 180;
      vector[n_pairs] squared = square(lags * [cos(angle), sin(angle)]') / shape[5]
                                   + square(lags * [-sin(angle), cos(angle)]') * shape[5];
      if (degree >= 0) {
        pairs = matern_closed(sqrt(squared) / range, degree);
      } else {
        pairs = matern_kernels(squared, nodes) * weights;
      }
    } else if (degree >= 0) {
      pairs = matern_closed(col(lags, 1) / range, degree);
    } else {
      pairs = interpolate(kernels * weights, basis, ends);
    }
    matrix[n_sites, n_sites] C = matern_matrix(pairs, sum(weights), position, n_sites);

    // Times root / sigma, the site means have covariance C + diag(noise).
    vector[n_sites] root = rep_vector(1, n_sites);
    vector[n_sites] noise = nugget_ratio ./ count;
    if (mixing == 1) {
      log_mixing = sqrt(shape[2]) * (cholesky_decompose(C) * mixing_raw) - shape[2] / 2;
      root = exp(mixed .* log_mixing / 2);
      noise .*= square(root);
    } else if (mixing == 2) {
      log_mixing = sqrt(shape[2]) * mixing_raw - shape[2] / 2;
      noise .*= exp(-mixed .* log_mixing);
    }
    matrix[n_sites, n_sites] L = cholesky_decompose(add_diag(C, noise));
    matrix[p + 1, p + 1] squares
        = crossprod(mdivide_left_tri_low(L, diag_pre_multiply(root, means)));
    log_likelihood = sum(log(root)) - sum(log(diagonal(L)));
    if (n_rows > n_sites) {
      squares += within / nugget_ratio;
      log_likelihood -= (n_rows - n_sites) * log(nugget_ratio) / 2;
    }

    // A shift by a function of the other parameters has a Jacobian of 1.
    real estimate = cholesky_decompose(squares + square(sigma_guess) * padded_prior)[p + 1, p + 1]
                    / sqrt(n_rows);
    vector[n_sigma] shifted = tail(theta_centre, n_sigma) + sigma_raw / sqrt(2.0 * n_rows)
                              + sigma_anchor * log(estimate / sigma_guess);
    real sigma = natural_parameters(shifted, prior_kind[7:7], prior_args[7:7], theta_transform[7:7],
                                    theta_bounds[7:7])[1];
    log_prior = parameters_log_prior(append_row(u, shifted), append_row(shape, sigma), prior_kind,
                                     prior_args, theta_transform);
    normal_equations = cholesky_decompose(squares / square(sigma) + padded_prior);
    vector[p + 1] pivots = diagonal(normal_equations);
    log_likelihood -= n_rows * log(sigma) + sum(log(pivots)) - log(pivots[p + 1])
                      + square(pivots[p + 1]) / 2;
    theta = [nugget_ratio, shape[2], range, shape[4], shape[5], shape[6], sigma]';
  }
}
model {
  mixing_raw ~ std_normal();
  target += log_prior + log_likelihood;
}
generated quantities {
  vector[p] beta;
  if (p > 0) {
    row_vector[p] z = to_row_vector(normal_rng(rep_vector(0, p), 1));
    beta = mdivide_right_tri_low(normal_equations[p + 1, 1:p] + z, normal_equations[1:p, 1:p])';
  }
}
