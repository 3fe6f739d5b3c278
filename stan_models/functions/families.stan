// Response distributions, given the linear predictor eta and the family's own parameters.

int FAMILY_GAUSSIAN() { return 1; }           // own: sigma
int FAMILY_POISSON() { return 2; }
int FAMILY_BINOMIAL() { return 3; }
int FAMILY_NEGATIVE_BINOMIAL() { return 4; }  // own: dispersion
int FAMILY_BETA() { return 5; }               // own: precision
int FAMILY_GAMMA() { return 6; }              // own: shape; the mean is exp(eta)
int FAMILY_WEIBULL() { return 7; }            // own: shape; the scale is exp(eta)
int FAMILY_STUDENT_T() { return 8; }          // own: sigma, df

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

// The log likelihood, with its constants. Counts come twice: as y, and as the integers `counts`.
real log_likelihood(vector y, array[] int counts, vector trials, vector eta, vector own,
                    int family, int link) {
  real lp;
  if (family == FAMILY_GAUSSIAN()) {
    lp = normal_lpdf(y | eta, own[1]);
  } else if (family == FAMILY_POISSON()) {
    lp = dot_product(y, eta) - sum(exp(eta)) - sum(lgamma(y + 1));
  } else if (family == FAMILY_BINOMIAL()) {
    lp = dot_product(y, log_success(eta, link)) + dot_product(trials - y, log_failure(eta, link))
         + sum(lgamma(trials + 1) - lgamma(y + 1) - lgamma(trials - y + 1));
  } else if (family == FAMILY_NEGATIVE_BINOMIAL() && sum(y) > 2147483647.0) {
    // Stan's integers have 32 bits, so these counts are taken from y.
    vector[rows(y)] log_odds = eta + log(own[1]);
    lp = dot_product(y, log_inv_logit(log_odds)) + sum(log_inv_logit(-log_odds)) / own[1]
         - sum(lbeta(y + 1, inv(own[1]))) - sum(log(y + inv(own[1])));
  } else if (family == FAMILY_NEGATIVE_BINOMIAL()) {
    lp = neg_binomial_2_log_lpmf(counts | eta, inv(own[1]));
  } else if (family == FAMILY_BETA()) {
    lp = beta_lpdf(y | own[1] * exp(log_success(eta, link)), own[1] * exp(log_failure(eta, link)));
  } else if (family == FAMILY_GAMMA()) {
    vector[rows(y)] log_ratio = log(y) + log(own[1]) - eta;
    lp = own[1] * sum(log_ratio) - sum(exp(log_ratio)) - sum(log(y)) - rows(y) * lgamma(own[1]);
  } else if (family == FAMILY_WEIBULL()) {
    vector[rows(y)] log_hazard = own[1] * (log(y) - eta);
    lp = sum(log_hazard) - sum(exp(log_hazard)) - sum(log(y)) + rows(y) * log(own[1]);
  } else if (family == FAMILY_STUDENT_T()) {
    lp = student_t_lpdf(y | own[2], eta, own[1]);
  } else {
    reject("Unknown family: ", family);
  }
  return lp;
}
