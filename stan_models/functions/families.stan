// Response distributions, given the linear predictor eta and the family's own parameters.

int FAMILY_GAUSSIAN() { return 1; }           // own: sigma
int FAMILY_POISSON() { return 2; }
int FAMILY_BINOMIAL() { return 3; }
int FAMILY_NEGATIVE_BINOMIAL() { return 4; }  // own: dispersion
int FAMILY_BETA() { return 5; }               // own: precision
int FAMILY_GAMMA() { return 6; }              // own: shape; the mean is exp(eta)
int FAMILY_WEIBULL() { return 7; }            // own: shape; the scale is exp(eta)
int FAMILY_STUDENT_T() { return 8; }          // own: sigma, df
int FAMILY_LOGNORMAL() { return 9; }          // own: sigma
int FAMILY_VOLATILITY() { return 10; }
int FAMILY_BETA_BINOMIAL() { return 11; }     // own: precision
int FAMILY_ORDINAL() { return 12; }           // own: the first cutpoint, and the steps to the rest
int FAMILY_TWEEDIE() { return 13; }           // own: dispersion, power
int FAMILY_EVENT() { return 14; }             // a point of a Poisson process

int LINK_IDENTITY() { return 1; }
int LINK_LOG() { return 2; }
int LINK_LOGIT() { return 3; }
int LINK_PROBIT() { return 4; }
int LINK_CLOGLOG() { return 5; }

// log p and log(1 - p), for a link onto (0, 1).
vector log_success(vector eta, int link) {
  vector[rows(eta)] log_p;
  if (link == LINK_LOGIT()) {
    log_p = log_inv_logit(eta);
  } else if (link == LINK_PROBIT()) {
    log_p = log(0.5 * erfc(-eta / sqrt2()));
  } else if (link == LINK_CLOGLOG()) {
    log_p = log1m_exp(-exp(eta));
  } else {
    reject("Unknown link for a probability: ", link);
  }
  return log_p;
}

vector log_failure(vector eta, int link) {
  return link == LINK_CLOGLOG() ? -exp(eta) : log_success(-eta, link);
}

// log(F(high) - F(low)), from the logs of F and of S = 1 - F at each. It cancels in neither tail.
vector log_difference(vector below_low, vector above_low, vector below_high, vector above_high) {
  return below_high + above_low + log1m_exp(below_low + above_high - below_high - above_low);
}

// P(Y <= k) = F(cutpoint_k - eta). The first and last categories have one cutpoint each.
vector ordinal_log_densities(array[] int category, vector eta, vector cutpoints, int link) {
  int n = rows(eta);
  int last = rows(cutpoints) + 1;
  vector[last] is_first = append_row(1, rep_vector(0, last - 1));
  vector[last] is_last = append_row(rep_vector(0, last - 1), 1);
  vector[last] starts = append_row(cutpoints[1] - 1, cutpoints);
  vector[last] ends = append_row(cutpoints, cutpoints[last - 1] + 1);
  vector[n] low = starts[category] - eta;
  vector[n] high = ends[category] - eta;
  vector[n] above_low = log_failure(low, link);
  vector[n] below_high = log_success(high, link);
  vector[n] between = log_difference(log_success(low, link), above_low, below_high,
                                     log_failure(high, link));
  return is_first[category] .* below_high + is_last[category] .* above_low
         + (1 - is_first[category] - is_last[category]) .* between;
}

// A Poisson number of gamma lumps. The responses are all zero, or all positive. The sum over the
// first `depth` numbers of lumps is kept as a logarithm, so that neither tail underflows.
vector tweedie_log_densities(vector y, vector eta, vector dispersion, real power, int depth) {
  int n = rows(y);
  vector[n] lp = -exp((2 - power) * eta) ./ (dispersion * (2 - power));
  if (min(y) > 0) {
    real shape = (2 - power) / (power - 1);
    vector[n] scaled = y ./ (dispersion * (power - 1));
    vector[n] log_rate = shape * log(scaled) - log(dispersion * (2 - power));
    vector[n] total = log_rate - lgamma(shape);
    for (j in 2:depth) {
      total += log1p_exp(j * log_rate - (lgamma(j + 1.0) + lgamma(j * shape)) - total);
    }
    lp += total - log(y) - scaled .* exp((1 - power) * eta);
  } else if (max(y) > 0) {
    reject("Zeros and positive responses go apart in tweedie_log_densities.");
  }
  return lp;
}

vector log_ways(vector y, vector trials) {
  return lgamma(trials + 1) - lgamma(y + 1) - lgamma(trials - y + 1);
}

// Each row's log density. `first` is the family's first parameter in each row, and `others` has any
// further ones. Counts come twice: as y, and as the integers `counts`.
vector log_densities(vector y, array[] int counts, vector trials, vector eta, vector first,
                     vector others, int family, int link, int depth) {
  int n = rows(y);
  vector[n] lp;
  if (family == FAMILY_GAUSSIAN()) {
    lp = -0.5 * square((y - eta) ./ first) - log(first) - 0.5 * log(2 * pi());
  } else if (family == FAMILY_POISSON()) {
    lp = y .* eta - exp(eta) - lgamma(y + 1);
  } else if (family == FAMILY_BINOMIAL()) {
    lp = y .* log_success(eta, link) + (trials - y) .* log_failure(eta, link) + log_ways(y, trials);
  } else if (family == FAMILY_NEGATIVE_BINOMIAL()) {
    vector[n] log_odds = eta + log(first);
    lp = y .* log_inv_logit(log_odds) + log_inv_logit(-log_odds) ./ first
         - lbeta(y + 1, inv(first)) - log(y + inv(first));
  } else if (family == FAMILY_BETA() || family == FAMILY_BETA_BINOMIAL()) {
    vector[n] a = first .* exp(log_success(eta, link));
    vector[n] b = first .* exp(log_failure(eta, link));
    if (family == FAMILY_BETA()) {
      lp = (a - 1) .* log(y) + (b - 1) .* log1m(y) - lbeta(a, b);
    } else {
      lp = lbeta(a + y, b + (trials - y)) - lbeta(a, b) + log_ways(y, trials);
    }
  } else if (family == FAMILY_GAMMA()) {
    vector[n] log_ratio = log(y .* first) - eta;
    lp = first .* log_ratio - exp(log_ratio) - log(y) - lgamma(first);
  } else if (family == FAMILY_WEIBULL()) {
    vector[n] log_hazard = first .* (log(y) - eta);
    lp = log_hazard - exp(log_hazard) + log(first ./ y);
  } else if (family == FAMILY_STUDENT_T()) {
    real df = others[1];
    lp = -0.5 * (df + 1) * log1p(square((y - eta) ./ first) / df) - log(first)
         - (lbeta(df / 2, 0.5) + 0.5 * log(df));
  } else if (family == FAMILY_LOGNORMAL()) {
    lp = -0.5 * square((log(y) - eta) ./ first) - log(first .* y) - 0.5 * log(2 * pi());
  } else if (family == FAMILY_VOLATILITY()) {
    lp = -0.5 * (square(y) .* exp(-eta) + eta + log(2 * pi()));
  } else if (family == FAMILY_ORDINAL()) {
    lp = ordinal_log_densities(counts, eta, cumulative_sum(append_row(first[1], others)), link);
  } else if (family == FAMILY_TWEEDIE()) {
    lp = tweedie_log_densities(y, eta, first, others[1], depth);
  } else if (family == FAMILY_EVENT()) {
    lp = eta;
  } else {
    reject("Unknown family: ", family);
  }
  return lp;
}

// Their sum, where the first parameter is the same in every row. Some families are quicker so.
real log_likelihood(vector y, array[] int counts, vector trials, vector eta, real first,
                    vector others, int family, int link, int depth) {
  real lp;
  if (family == FAMILY_GAUSSIAN()) {
    lp = normal_lpdf(y | eta, first);
  } else if (family == FAMILY_POISSON()) {
    lp = dot_product(y, eta) - sum(exp(eta)) - sum(lgamma(y + 1));
  } else if (family == FAMILY_NEGATIVE_BINOMIAL() && sum(y) <= 2147483647.0) {  // integers have 32 bits
    lp = neg_binomial_2_log_lpmf(counts | eta, inv(first));
  } else if (family == FAMILY_BETA()) {
    lp = beta_lpdf(y | first * exp(log_success(eta, link)), first * exp(log_failure(eta, link)));
  } else if (family == FAMILY_GAMMA()) {
    vector[rows(y)] log_ratio = log(y) + log(first) - eta;
    lp = first * sum(log_ratio) - sum(exp(log_ratio)) - sum(log(y)) - rows(y) * lgamma(first);
  } else if (family == FAMILY_STUDENT_T()) {
    lp = student_t_lpdf(y | others[1], eta, first);
  } else {
    lp = sum(log_densities(y, counts, trials, eta, rep_vector(first, rows(y)), others, family, link,
                           depth));
  }
  return lp;
}
