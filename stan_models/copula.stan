// Gaussian copula marginal regression (Masarotto and Varin 2012).
//
//   y[i] = F_i^-1(Phi(z[i])),    z ~ N(0, R),
//
// where F_i is a family of functions/families.stan with the linear predictor log_exposure + X beta.
// Its first parameter is one number, or exp(X_dispersion gamma). The logit of the probability of a
// hurdle's zero, or of an extra zero, is X_zeros delta. R is a correlation of
// functions/copula_correlations.stan.
//
// A count, a zero or a right-censored response confines Phi(z[i]) to an interval. The share of the
// way up it is a parameter, Phi(position), so the posterior is exact. The density is
//
//   prod_i f_i(y[i])  N(z; 0, R) / N(z; 0, I)  N(position; 0, I).
//
// theta holds beta, any gamma and delta, the family's other parameters, and the parameters of R.
functions {
  #include functions/priors.stan
  #include functions/families.stan
  #include functions/matern.stan
  #include functions/copula_margins.stan
  #include functions/copula_correlations.stan
}
data {
  // The margins. Rows that are alike in all of this need be listed only once.
  int family;
  int link;
  int<lower=0, upper=1> is_count;
  int<lower=1, upper=3> zero_kind;
  int<lower=1> n_distinct;
  int<lower=0> n_mean;
  int<lower=0> n_dispersion;
  int<lower=0> n_zeros;
  matrix[n_distinct, n_mean] X;
  matrix[n_distinct, n_dispersion] X_dispersion;
  matrix[n_distinct, n_zeros] X_zeros;
  vector[n_distinct] log_exposure;
  vector[n_distinct] trials;
  vector[n_distinct] y;
  array[n_distinct] int category;              // y, for the ordinal family
  vector[n_mean] cutpoint_centre;              // the covariates at which the cutpoints have priors
  vector[n_distinct] censored;                 // 1 or 0
  int<lower=0> n_positive;
  array[n_positive] int<lower=1, upper=n_distinct> positive;  // of a continuous hurdle
  int<lower=1> depth;                          // terms of the fraction or the sum for the tails
  int<lower=1> n_rows;
  array[n_rows] int<lower=1, upper=n_distinct> distinct;
  int<lower=0> n_latent;
  array[n_latent] int<lower=1, upper=n_rows> latent;  // the rows that have an interval

  // The correlation. Slots order the rows by cluster and time; only an ARMA series has empty ones.
  int<lower=1, upper=10> correlation;
  int<lower=0> n_members;                      // its parameters
  int<lower=n_rows> n_slots;
  array[n_rows] int<lower=1, upper=n_slots> slot;
  int<lower=0> n_chained;                      // n_rows for AR(1), MA(1), exchangeable, exponential
  array[n_chained] int<lower=0> gap;           // steps since the previous slot; 0 starts a cluster
  array[n_chained] int<lower=0> place;         // earlier slots of the cluster (MA(1): of the run)
  int<lower=0> p;
  int<lower=0> q;
  int<lower=0> n_patterns;                     // for the other kinds: see blocks_density
  array[n_patterns] int<lower=1> pattern_size;
  array[n_patterns] int<lower=1> pattern_repeats;
  int<lower=0> n_cells;
  array[n_cells] int<lower=1> cell;            // 1, or 1 + a correlation, lag, distance or agreement
  int<lower=0> n_distances;
  vector[n_distances] distance;                // exponential: the time since the previous slot
  int<lower=0, upper=1> is_spherical;
  real<lower=0, upper=2> power;                // of the kernel exp(-(distance / range)^power)
  real<lower=0> smoothness;                    // of a Matern kernel, which needs nodes
  int<lower=0> n_nodes;
  vector[n_nodes] nodes;                       // see functions/matern.stan

  // Priors, as in functions/priors.stan: of n_linear standard normals, then of the scalars.
  int<lower=0> n_linear;
  vector[n_mean + n_dispersion + n_zeros] coefficient_mean;
  matrix[n_mean + n_dispersion + n_zeros, n_linear] coefficient_root;
  int<lower=1> n_theta;
  int<lower=1> n_free;
  int<lower=1> n_prior_args;
  array[n_theta] int prior_kind;
  array[n_theta] vector[n_prior_args] prior_args;
  array[n_theta] int theta_transform;
  array[n_theta] vector[3] theta_bounds;

  // Members that must be valid jointly. Where a region comes from a cube, the priors above are
  // those of the cube, and the members' own priors multiply them.
  int<lower=0> n_regions;
  array[n_regions] int<lower=1, upper=4> region_kind;
  array[n_regions] int<lower=1> region_first;
  array[n_regions] int<lower=2> region_size;
  array[n_regions] int<lower=0, upper=1> region_from_cube;
  int<lower=1> n_member_args;
  array[n_members] int member_prior_kind;
  array[n_members] vector[n_member_args] member_prior_args;

  // These change the speed of sampling and not its target.
  vector[n_free] theta_centre;
  matrix[n_free, n_free] theta_root;           // upper triangular
  matrix[n_free, n_free] funnel;               // log scales of raw; strictly upper triangular
  vector<lower=0>[n_free] funnel_limit;        // where they level off
}
transformed data {
  int n_coefficients = n_mean + n_dispersion + n_zeros;
  int n_scalars = n_theta - n_linear;
  int n_marginal = n_coefficients + n_scalars - n_members;
  int n_states = max(p, q + 1);
  int n_visits = matrix_order(n_members);
  int n_others = max(n_marginal - n_coefficients - (n_dispersion == 0), 0);
  array[n_latent] int latent_distinct = distinct[latent];
  vector[n_distinct] is_zero = 1 - exceeds(y, rep_vector(0, n_distinct));
  vector[n_distinct] copies = rep_vector(0, n_distinct);
  array[n_slots] int row_at = rep_array(0, n_slots);
  for (i in 1:n_rows) {
    copies[distinct[i]] += 1;
    row_at[slot[i]] = i;
  }

  array[n_chained] int previous;
  array[n_chained] int first;
  array[n_chained] int which_gap;
  array[n_chained] int gaps;
  int n_gaps = 0;
  for (i in 1:n_chained) {
    previous[i] = max(i - 1, 1);
    first[i] = i - place[i];
    gaps[i] = 0;
    which_gap[i] = n_gaps + 1;
    for (k in 1:n_gaps) {
      if (gaps[k] == gap[i]) which_gap[i] = k;
    }
    if (which_gap[i] > n_gaps) {
      n_gaps += 1;
      gaps[n_gaps] = gap[i];
    }
  }
  vector[n_distances] powered = pow(distance, power);
  matrix[n_distances, n_nodes] kernels;
  if (n_nodes > 0) {
    kernels = matern_kernels(square(distance), nodes);
  }
}
parameters {
  vector[n_free] raw;
  vector[n_latent] position;
}
transformed parameters {
  vector[n_free] log_scale = funnel_limit .* tanh(funnel * raw ./ funnel_limit);
  vector[n_free] u = theta_centre + theta_root * (raw .* exp(log_scale));
  vector[n_theta] values = natural_parameters(u, prior_kind, prior_args, theta_transform,
                                              theta_bounds);
  vector[n_coefficients + n_scalars] theta = append_row(coefficient_mean, tail(values, n_scalars));
  if (n_linear > 0) {
    theta[1:n_coefficients] += coefficient_root * head(values, n_linear);
  }
  if (family == FAMILY_ORDINAL()) {  // from steps to cutpoints
    real shift = n_mean > 0 ? dot_product(cutpoint_centre, head(theta, n_mean)) : 0;
    theta[(n_coefficients + 1):n_marginal]
        = shift + cumulative_sum(head(tail(values, n_scalars), n_marginal - n_coefficients));
  }
  for (k in 1:n_regions) {
    int low = n_marginal + region_first[k];
    int high = low + region_size[k] - 1;
    if (region_from_cube[k]) {
      theta[low:high] = from_cube(theta[low:high], region_kind[k], n_visits);
    }
  }
}
model {
  vector[n_members] members = tail(theta, n_members);
  for (k in 1:n_regions) {
    if (region_from_cube[k]) {
      for (j in region_first[k]:(region_first[k] + region_size[k] - 1)) {
        target += log_prior_kernel(members[j], member_prior_kind[j], member_prior_args[j]);
      }
    } else {
      // stanli can fail to compile this call inside the condition.
      real room = room_left(segment(members, region_first[k], region_size[k]), region_kind[k],
                            n_visits);
      if (!(room > 0)) {
        reject("The parameters of the correlation are not jointly valid.");
      }
    }
  }
  target += parameters_log_prior(u, values, prior_kind, prior_args, theta_transform);
  target += sum(log_scale) - 0.5 * dot_self(position);

  vector[n_distinct] eta = log_exposure;
  vector[n_distinct] aux = rep_vector(1, n_distinct);
  if (n_mean > 0) {
    eta += X * head(theta, n_mean);
  }
  if (link == LINK_INVERSE()) {
    if (!(min(eta) > 0)) {
      reject("The inverse link needs a positive linear predictor.");
    }
    eta = -log(eta);
  }
  if (n_dispersion > 0) {
    aux = exp(X_dispersion * segment(theta, n_mean + 1, n_dispersion));
  } else if (n_marginal > n_coefficients) {
    aux = rep_vector(theta[n_coefficients + 1], n_distinct);
  }
  vector[n_others] others = tail(head(theta, n_marginal), n_others);

  vector[n_rows] z;
  if (zero_kind != ZEROS_NONE()) {
    vector[n_distinct] zeros = X_zeros * segment(theta, n_mean + n_dispersion + 1, n_zeros);
    vector[n_distinct] log_zero = log_inv_logit(zeros);
    vector[n_distinct] log_weight = log_inv_logit(-zeros);
    if (is_count) {
      matrix[n_distinct, 3] tails = count_tails(y, trials, eta, aux, family, link, depth);
      vector[n_distinct] own_zero = log_densities(0 * y, category, trials, eta, aux, others, family,
                                                  link, depth);
      if (zero_kind == ZEROS_HURDLE()) {
        log_weight -= log1m_exp(own_zero);
      } else {
        log_zero += log1p_exp(own_zero - zeros);
      }
      target += dot_product(copies, blend(is_zero, log_zero, log_weight + col(tails, 1)));
      z = scores_with_zeros(tails[distinct], is_zero[distinct], log_zero[distinct],
                            log_weight[distinct], position);
    } else {
      vector[n_distinct] score = rep_vector(0, n_distinct);
      target += dot_product(copies, blend(is_zero, log_zero, log_weight));
      if (n_positive > 0) {
        matrix[n_positive, 3] tails = continuous_tails(y[positive], eta[positive], aux[positive],
                                                       others, family, link, depth);
        target += dot_product(copies[positive], col(tails, 1));
        score[positive] = -normal_quantile(
            log_weight[positive] + blend(col(tails, 2), col(tails, 3), log1m_exp(col(tails, 3))));
      }
      z = score[distinct];
      if (n_latent > 0) {
        z[latent] = normal_quantile(log_zero[latent_distinct] + log(lower_tail(position)));
      }
    }
  } else if (is_count) {
    matrix[n_distinct, 3] tails;
    if (family == FAMILY_ORDINAL()) {
      tails = ordinal_tails(category, eta, append_row(theta[n_coefficients + 1], others), link);
    } else if (family == FAMILY_BETA_BINOMIAL()) {
      tails = beta_binomial_tails(y, trials, eta, aux, link, depth);
    } else {
      tails = count_tails(y, trials, eta, aux, family, link, depth);
    }
    target += dot_product(copies, col(tails, 1));
    z = count_scores(tails[distinct], position);
  } else {
    vector[n_distinct] score;
    vector[n_distinct] log_density;
    vector[n_latent] log_survival;
    if (family == FAMILY_GAUSSIAN() || family == FAMILY_LOGNORMAL()
        || family == FAMILY_VOLATILITY()) {
      vector[n_distinct] log_stretch;  // of the response, per unit of its score
      if (family == FAMILY_GAUSSIAN()) {
        score = (y - eta) ./ aux;
        log_stretch = log(aux);
      } else if (family == FAMILY_LOGNORMAL()) {
        score = (log(y) - eta) ./ aux;
        log_stretch = log(aux .* y);
      } else {
        log_stretch = 0.5 * eta;
        score = y .* exp(-log_stretch);
      }
      log_density = -0.5 * square(score) - log_stretch - 0.5 * log(2 * pi());
      for (j in 1:n_latent) {
        log_survival[j] = std_normal_lcdf(-score[latent_distinct[j]]);
      }
    } else {
      matrix[n_distinct, 3] tails = continuous_tails(y, eta, aux, others, family, link, depth);
      log_density = col(tails, 1);
      score = (1 - 2 * col(tails, 2)) .* normal_quantile(col(tails, 3));
      if (n_latent > 0) {
        vector[n_latent] log_tail = col(tails, 3)[latent_distinct];
        log_survival = blend(col(tails, 2)[latent_distinct], log_tail, log1m_exp(log_tail));
      }
    }
    target += dot_product(copies .* (1 - censored), log_density);
    z = score[distinct];
    if (n_latent > 0) {
      target += sum(log_survival);
      z[latent] = -normal_quantile(log_survival + log(lower_tail(-position)));
    }
  }

  if (correlation != CORRELATION_INDEPENDENT()) {
    target += 0.5 * dot_self(z);
  }
  if (correlation == CORRELATION_AR1()) {
    target += ar1_density(z[row_at], members[1], gaps[1:n_gaps], which_gap, previous);
  } else if (correlation == CORRELATION_MA1()) {
    target += ma1_density(z[row_at], members[1], place);
  } else if (correlation == CORRELATION_EXCHANGEABLE()) {
    target += exchangeable_density(z[row_at], members[1], to_vector(place), first);
  } else if (correlation == CORRELATION_ARMA()) {
    target += arma_density(z, members, p, q, n_states, row_at);
  } else if (correlation == CORRELATION_UNSTRUCTURED()) {
    target += blocks_density(z[row_at], append_row(1, members), pattern_size, pattern_repeats,
                             cell);
  } else if (correlation == CORRELATION_MOVING_AVERAGE()) {
    target += blocks_density(z[row_at], moving_average_table(members), pattern_size,
                             pattern_repeats, cell);
  } else if (correlation == CORRELATION_EXPONENTIAL()) {
    target += exponential_density(z[row_at], distance / members[1], to_vector(gap), previous);
  } else if (correlation == CORRELATION_GROUPS()) {
    target += blocks_density(z[row_at], append_row(1, agreements(n_members) * members),
                             pattern_size, pattern_repeats, cell);
  } else if (correlation == CORRELATION_SPATIAL()) {
    vector[n_distances] shape;
    if (n_nodes > 0) {
      shape = kernels * matern_weights(members[1], smoothness, nodes);
    } else if (is_spherical) {
      vector[n_distances] scaled = distance / members[1];
      shape = exceeds(rep_vector(1, n_distances), scaled) .* square(1 - scaled) .* (1 + scaled / 2);
    } else {
      shape = exp(-powered / pow(members[1], power));
    }
    // The least nugget keeps smooth kernels positive definite in floating point.
    real share = (1 - 1e-9) * (n_members > 1 ? 1 - members[2] : 1);
    target += blocks_density(z[row_at], append_row(1, share * shape), pattern_size, pattern_repeats,
                             cell);
  }
}
