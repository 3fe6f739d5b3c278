// Responses as normal scores, in log tails: nothing is clamped, and no tail underflows.
//
// Every margin but the Gaussian and the Weibull has an incomplete beta function for a tail (a gamma
// tail is its limit), and one continued fraction gives that tail over the density. Conditions are
// vectors of 0 and 1, so that whole vectors pass through each step.
//
// `aux` is the family's first parameter in each row, and `others` has any further ones.

int LINK_INVERSE() { return 6; }  // of the gamma family

int ZEROS_NONE() { return 1; }
int ZEROS_INFLATED() { return 2; }
int ZEROS_HURDLE() { return 3; }

real UNBOUNDED() { return 1e20; }  // a beta distribution with this second shape is a gamma one

// 1 where a > b, and 0 elsewhere.
vector exceeds(vector a, vector b) {
  return ceil(0.5 * tanh(a - b));
}

vector blend(vector mask, vector if_one, vector if_zero) {
  return mask .* if_one + (1 - mask) .* if_zero;
}

// The standard normal quantile of a log probability. The first form is ten times as fast.
vector normal_quantile(vector log_p) {
  vector[rows(log_p)] z;
  if (min(log_p) > -600) {
    z = inv_Phi(exp(log_p));
  } else {
    z = std_normal_log_qf(log_p);
  }
  return z;
}

// K in I_x(a, b) = x^a y^b / (B(a, b) K), with y = 1 - x: `depth` terms of the fraction of DiDonato
// and Morris. It converges quickly for x < (a + 1) / (a + b + 2).
vector beta_fraction(vector a, vector b, vector x, vector y, int depth) {
  int n = rows(a);
  vector[n] lead = a .* y - b .* x + 1;
  vector[n] total = a + b;
  vector[n] y_plus_one = y + 1;
  vector[n] rest = rep_vector(0, n);
  for (j in 1:depth) {
    int m = depth + 1 - j;
    vector[n] share = x ./ (a + (2 * m - 1));
    vector[n] both = m * (b - m) .* share;
    rest = (a + (m - 1)) .* (total + (m - 1)) .* share .* both
           ./ (m + both + (a + m) .* (lead + m * y_plus_one) ./ (a + (2 * m + 1)) + rest);
  }
  return a .* lead ./ (a + 1) + rest;
}

// The same for the lower tail, or where `above` is 1 for the upper tail.
vector nearer_fraction(vector above, vector a, vector b, vector x, vector y, int depth) {
  return beta_fraction(blend(above, b, a), blend(above, a, b), blend(above, y, x),
                       blend(above, x, y), depth);
}

// Columns: log P(Y = y); 1 if the nearer tail is the upper one; P(Y > y) or P(Y < y) over P(Y = y).
matrix count_tails(vector y, vector trials, vector eta, vector aux, int family, int link,
                   int depth) {
  int n = rows(y);
  vector[n] log_mass;
  vector[n] above;
  vector[n] ratio;
  if (family == FAMILY_BINOMIAL()) {
    vector[n] log_p = log_success(eta, link);
    vector[n] log_q = log_failure(eta, link);
    vector[n] p = exp(log_p);
    vector[n] q = exp(log_q);
    vector[n] failures = trials - y;
    log_mass = y .* log_p + failures .* log_q - log1p(trials) - lbeta(y + 1, failures + 1);
    above = exceeds(y .* q, failures .* p);
    ratio = blend(above, p .* failures, q .* y)
            ./ nearer_fraction(above, failures + 1 - above, y + above, q, p, depth);
  } else {
    vector[n] mu = exp(eta);
    vector[n] r = rep_vector(UNBOUNDED(), n);
    if (family == FAMILY_POISSON()) {
      log_mass = y .* eta - mu - lgamma(y + 1);
    } else if (family == FAMILY_NEGATIVE_BINOMIAL()) {
      r = inv(aux);
      log_mass = y .* (eta + log(aux)) - (y + r) .* log1p(aux .* mu) - lbeta(y + 1, r) - log(y + r);
    } else {
      reject("Unknown family of counts: ", family);
    }
    vector[n] q = mu ./ (r + mu);
    above = exceeds(y, mu + mu ./ r);
    ratio = blend(above, q .* (y + r), y)
            ./ nearer_fraction(above, r, y + above, r ./ (r + mu), q, depth);
  }
  return append_col(append_col(log_mass, above), ratio);
}

// Columns: the log density; 1 if the nearer tail is the upper one; the log of that tail.
matrix continuous_tails(vector y, vector eta, vector aux, vector others, int family, int link,
                        int depth) {
  int n = rows(y);
  vector[n] log_density;
  vector[n] above;
  vector[n] log_tail;
  if (family == FAMILY_GAUSSIAN() || family == FAMILY_LOGNORMAL()) {
    vector[n] z = ((family == FAMILY_GAUSSIAN() ? y : log(y)) - eta) ./ aux;
    log_density = log_densities(y, {0}, y, eta, aux, others, family, link, depth);
    above = exceeds(z, rep_vector(0, n));
    // Past 30 sds, where erfc soon underflows, the tail goes on as its leading term.
    vector[n] size_z = (2 * above - 1) .* z;
    vector[n] near = blend(exceeds(size_z, rep_vector(30, n)), rep_vector(30, n), size_z);
    log_tail = log(0.5 * erfc(near / sqrt2())) - 0.5 * (square(size_z) - square(near))
               - log1p((size_z - near) / 30);
  } else if (family == FAMILY_WEIBULL()) {
    vector[n] log_hazard = aux .* (log(y) - eta);
    vector[n] hazard = exp(log_hazard);
    log_density = log(aux ./ y) + log_hazard - hazard;
    above = exceeds(hazard, rep_vector(log2(), n));
    log_tail = blend(above, -hazard, log1m_exp(-hazard));
  } else if (family == FAMILY_GAMMA()) {
    vector[n] log_t = log(aux .* y) - eta;
    vector[n] t = exp(log_t);
    vector[n] huge = rep_vector(UNBOUNDED(), n);
    vector[n] log_kernel = aux .* log_t - t - lgamma(aux);
    log_density = log_kernel - log(y);
    above = exceeds(t, aux + 1);
    log_tail = log_kernel
               - log(nearer_fraction(above, aux, huge, t ./ huge, rep_vector(1, n), depth));
  } else if (family == FAMILY_BETA()) {
    vector[n] a = aux .* exp(log_success(eta, link));
    vector[n] b = aux .* exp(log_failure(eta, link));
    vector[n] log_kernel = a .* log(y) + b .* log1m(y) - lbeta(a, b);
    log_density = log_kernel - log(y) - log1m(y);
    above = exceeds(y .* (aux + 2), a + 1);
    log_tail = log_kernel - log(nearer_fraction(above, a, b, y, 1 - y, depth));
  } else if (family == FAMILY_STUDENT_T()) {
    real df = others[1];
    vector[n] t = (y - eta) ./ aux;
    vector[n] x = df ./ (df + square(t));
    vector[n] central = exceeds(x * (df + 5), rep_vector(df + 2, n));
    vector[n] log_standard = 0.5 * (df + 1) * log(x) - lbeta(df / 2, 0.5) - 0.5 * log(df);
    vector[n] fraction = nearer_fraction(central, rep_vector(df / 2, n), rep_vector(0.5, n), x,
                                         square(t) .* x / df, depth);
    above = exceeds(t, rep_vector(0, n));
    vector[n] ratio = (2 * above - 1) .* t ./ fraction;  // the mass beyond |t|, or else within it
    log_density = log_standard - log(aux);
    log_tail = blend(central, log1m(central .* ratio .* exp(log_standard)),
                     log_standard + log(blend(central, rep_vector(1, n), ratio))) - log2();
  } else {
    reject("Unknown continuous family: ", family);
  }
  return append_col(append_col(log_density, above), log_tail);
}

// Phi, accurate in its lower tail down to -37.
vector lower_tail(vector z) {
  return 0.5 * erfc(-z / sqrt2());
}

// The score that lies a share Phi(position) of the way up each count's interval of probabilities.
vector count_scores(matrix tails, vector position) {
  vector[rows(position)] side = 1 - 2 * col(tails, 2);
  return side .* normal_quantile(col(tails, 1) + log(col(tails, 3) + lower_tail(side .* position)));
}

// P(Y > y) / P(Y = y) for a beta-binomial with shapes a and b, if no trials - y is above `depth`.
vector beta_binomial_ratio(vector y, vector trials, vector a, vector b, int depth) {
  vector[rows(y)] ratio = rep_vector(0, rows(y));
  for (j in 1:depth) {
    vector[rows(y)] k = y + (depth - j);
    ratio = fmax(trials - k, 0) ./ (k + 1) .* (a + k) ./ (b + fmax(trials - k - 1, 0))
            .* (1 + ratio);
  }
  return ratio;
}

// The columns of count_tails.
matrix beta_binomial_tails(vector y, vector trials, vector eta, vector precision, int link,
                           int depth) {
  int n = rows(y);
  vector[n] a = precision .* exp(log_success(eta, link));
  vector[n] b = precision .* exp(log_failure(eta, link));
  vector[n] upper_ratio = beta_binomial_ratio(y, trials, a, b, depth);
  vector[n] lower_ratio = beta_binomial_ratio(trials - y, trials, b, a, depth);
  vector[n] above = exceeds(lower_ratio, upper_ratio);
  vector[n] log_mass = lbeta(a + y, b + (trials - y)) - lbeta(a, b) + log_ways(y, trials);
  return append_col(append_col(log_mass, above), blend(above, upper_ratio, lower_ratio));
}

// The columns of count_tails.
matrix ordinal_tails(array[] int category, vector eta, vector cutpoints, int link) {
  int n = rows(eta);
  int last = rows(cutpoints) + 1;
  vector[last] has_lower = append_row(0, rep_vector(1, last - 1));
  vector[last] has_upper = append_row(rep_vector(1, last - 1), 0);
  vector[last] starts = append_row(cutpoints[1], cutpoints);
  vector[last] ends = append_row(cutpoints, cutpoints[last - 1]);
  vector[n] log_mass = ordinal_log_densities(category, eta, cutpoints, link);
  vector[n] less = has_lower[category] .* exp(log_success(starts[category] - eta, link));
  vector[n] more = has_upper[category] .* exp(log_failure(ends[category] - eta, link));
  vector[n] above = exceeds(less, more);
  return append_col(append_col(log_mass, above), blend(above, more, less) .* exp(-log_mass));
}

// As count_scores, for a count that is zero with the log probability `log_zero`, and otherwise has
// the masses of `tails` times exp(log_weight).
vector scores_with_zeros(matrix tails, vector is_zero, vector log_zero, vector log_weight,
                         vector position) {
  int n = rows(position);
  vector[n] above = col(tails, 2);
  vector[n] near = col(tails, 1) + log(col(tails, 3) + lower_tail((1 - 2 * above) .* position));
  vector[n] log_upper = log_weight + blend(above, near, log1m_exp(near - is_zero));
  return (2 * is_zero - 1)
         .* normal_quantile(blend(is_zero, log_zero + log(lower_tail(position)), log_upper));
}
