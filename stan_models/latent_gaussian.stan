// A latent Gaussian model: structured additive, SPDE, or dynamic with any family.
//
//   y_i ~ family(eta_i, theta_1),   eta = base + A x + X z,   z ~ normal(0, I),
//   x ~ normal(0, Q^-1), within any constraints,   Q = sum_k w_k(theta) L_k' R_k.
//
// The weights w are sums of products of powers of theta_j, 1 - theta_j and 1 + theta_j, and
// log|Q| = constant + sum_i count_i log(w[of_i] + value_i).
//
// The vector (x, z) is built part by part from nearly standard normal `raw` values. If the prior
// gives a part's coefficient the precision q(theta), and the data give it the precision d and the
// pull b (less what earlier parts explain), then the coefficient is v b + sqrt(v) raw, with
// v = 1 / (q + d). The Jacobian is included, so d and b change the speed of sampling and never
// the posterior. With d = b = 0 this is the non-centred form.
functions {
  #include functions/priors.stan
  #include functions/families.stan
  #include functions/sparse.stan

  int PART_BASIS() { return 1; }        // coefficients of a dense basis, within the constraints
  int PART_INDEPENDENT() { return 2; }  // entries of x with a diagonal prior
  int PART_LARGE() { return 3; }        // entries of x, about a mean that ignores theta
}
data {
  // Responses.
  int<lower=0> N;
  vector[N] y;
  array[N] int counts;  // y again, for the negative binomial
  vector[N] trials;
  int family;
  int link;
  int<lower=0, upper=1> has_aux;

  // The linear predictor.
  int<lower=1> n_x;
  int<lower=0> n_z;
  vector[N] base;
  matrix[N, n_z] X;
  int<lower=1> A_width;
  array[N * A_width] int A_index;
  vector[N * A_width] A_value;

  // Scalar parameters: see functions/priors.stan. Their unconstrained values are
  // theta_centre + theta_root theta_raw.
  int<lower=0> n_theta;
  int<lower=0> n_free;
  int<lower=1> n_prior_args;
  array[n_theta] int prior_kind;
  array[n_theta] vector[n_prior_args] prior_args;
  array[n_theta] int theta_transform;
  array[n_theta] vector[3] theta_bounds;
  vector[n_free] theta_centre;
  matrix[n_free, n_free] theta_root;

  // Weights. Factors index (1, theta, 1 - theta, 1 + theta).
  int<lower=1> n_weights;
  int<lower=1> n_products;
  int<lower=1> n_factors;
  array[n_factors, n_products] int factor_index;
  array[n_factors] vector[n_products] factor_power;
  matrix[n_weights, n_products] weight_of_products;

  // The pieces of Q, as padded matrices end to end: L_1, R_1, L_2, ... R has width 0 if it is L.
  int<lower=1> n_pieces;
  array[n_pieces] int piece_rows;
  array[n_pieces, 2] int piece_width;
  int<lower=0> n_entries;
  array[n_entries] int entry_index;
  vector[n_entries] entry_value;
  int<lower=1> n_log_det;
  array[n_log_det] int log_det_of;
  vector[n_log_det] log_det_value;
  vector[n_log_det] log_det_count;

  // The parts. Each adds to `part_span` entries of (x, z), from `part_first` on.
  int<lower=1> n_parts;
  array[n_parts] int part_kind;
  array[n_parts] int part_size;
  array[n_parts] int part_first;
  array[n_parts] int part_span;
  int<lower=1> n_raw;
  int<lower=0> n_basis_raw;                // the parts with a basis come first
  matrix[n_raw, n_pieces + 1] prior_diagonal;  // q = prior_diagonal (w, 1)
  vector[n_raw] data_precision;
  vector[n_raw] data_pull;
  // The data's variance 1 / d grows with the noise and with the prior variance of later parts.
  real aux_centre;
  real aux_power;
  matrix[n_parts, n_raw] prior_weighting;
  matrix[n_raw, n_parts + 1] variance_shares;
  // By columns: each basis, and the dense matrix that takes earlier coefficients off the pull.
  int<lower=0> n_dense;
  vector[n_dense] dense;
  // For independent parts, a ragged matrix that takes (x, z) off the pull.
  int<lower=1> n_links;
  array[n_raw + 1] int link_ends;
  array[n_links] int link_index;
  vector[n_links] link_value;
  // Orthonormal sums that the large parts must bring to zero.
  int<lower=0> n_sums;
  matrix[n_raw, n_sums] sums;
}
parameters {
  vector[n_free] theta_raw;
  vector[n_raw] raw;
}
transformed parameters {
  vector[n_theta] theta;
  vector[n_x + n_z] latent = rep_vector(0, n_x + n_z);
  real log_prior;
  {
    vector[n_free] u = theta_centre + theta_root * theta_raw;
    theta = natural_parameters(u, prior_kind, prior_args, theta_transform, theta_bounds);
    log_prior = parameters_log_prior(u, theta, prior_kind, prior_args, theta_transform);

    vector[1 + 3 * n_theta] factors = append_row(append_row(1, theta),
                                                 append_row(1 - theta, 1 + theta));
    vector[n_products] products = rep_vector(1, n_products);
    for (j in 1:n_factors) {
      products = products .* pow(factors[factor_index[j]], factor_power[j]);
    }
    vector[n_weights] w = weight_of_products * products;

    vector[n_raw] q = prior_diagonal * append_row(w[1:n_pieces], 1);
    real noise = has_aux ? pow(theta[1] / aux_centre, aux_power) : 1;
    vector[n_raw] gain = inv(variance_shares * append_row(prior_weighting * inv(q), noise));
    vector[n_raw] v = inv(q + gain .* data_precision);
    vector[n_raw] spread = sqrt(v) .* raw;
    log_prior += 0.5 * sum(log(v));

    vector[n_basis_raw] coefficients = rep_vector(0, n_basis_raw);
    int done = 0;
    int read = 0;
    for (p in 1:n_parts) {
      int size_p = part_size[p];
      int a = done + 1;
      int b = done + size_p;
      int earlier = min(done, n_basis_raw);
      int first = part_first[p];
      int last = first + part_span[p] - 1;
      vector[size_p] own = data_pull[a:b];
      if (part_kind[p] == PART_INDEPENDENT()) {
        own -= ragged_times(link_ends[a:(b + 1)], link_index, link_value, latent);
      } else if (earlier > 0) {
        own -= to_matrix(segment(dense, read + 1, size_p * earlier), size_p, earlier)
               * coefficients[1:earlier];
        read += size_p * earlier;
      }
      if (part_kind[p] != PART_LARGE()) {
        own = own .* v[a:b] .* gain[a:b];
      }
      own += spread[a:b];
      if (part_kind[p] == PART_BASIS()) {
        coefficients[a:b] = own;
        latent[first:last] += to_matrix(segment(dense, read + 1, part_span[p] * size_p),
                                        part_span[p], size_p) * own;
        read += part_span[p] * size_p;
      } else if (n_sums > 0) {
        latent[first:last] = own - sums[a:b] * (sums[a:b]' * own);
      } else {
        latent[first:last] = own;
      }
      done = b;
    }
    // What the constraints take away is independent of the rest, and gets a density of its own.
    if (n_sums > 0) {
      log_prior += normal_lpdf(sums' * spread | 0, sqrt(square(sums)' * v));
    }

    read = 0;
    for (k in 1:n_pieces) {
      int n_left = piece_rows[k] * piece_width[k, 1];
      int n_right = piece_rows[k] * piece_width[k, 2];
      if (n_left > 0) {
        vector[piece_rows[k]] left = padded_times(piece_width[k, 1],
            segment(entry_index, read + 1, n_left), segment(entry_value, read + 1, n_left), latent);
        read += n_left;
        if (n_right == 0) {
          log_prior -= 0.5 * w[k] * dot_self(left);
        } else {
          log_prior -= 0.5 * w[k] * dot_product(left, padded_times(piece_width[k, 2],
              segment(entry_index, read + 1, n_right), segment(entry_value, read + 1, n_right),
              latent));
          read += n_right;
        }
      }
    }
    log_prior += 0.5 * dot_product(log_det_count, log(w[log_det_of] + log_det_value));
  }
}
model {
  vector[N] eta = base + padded_times(A_width, A_index, A_value, latent);
  if (n_z > 0) {
    vector[n_z] z = latent[(n_x + 1):(n_x + n_z)];
    eta += X * z;
    target += -0.5 * dot_self(z);
  }
  target += log_prior;
  target += log_likelihood(y, counts, trials, eta, has_aux ? theta[1] : 1, family, link);
}
