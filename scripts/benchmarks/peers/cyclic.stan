// Binomial counts with a cyclic second-order random walk, non-centred in its sd.
data {
  int N;
  real walk_scale;
  array[N] int rainy;
  array[N] int trials;
}
parameters {
  real intercept;
  real<lower=0> scale;
  vector[N] f;
}
model {
  vector[N + 2] wrapped = append_row(f, f[1:2]);
  rainy ~ binomial_logit(trials, intercept + scale / sqrt(walk_scale) * f);
  target += -0.5 * dot_self(wrapped[3:(N + 2)] - 2 * wrapped[2:(N + 1)] + f);
  sum(f) ~ normal(0, 0.001 * N * sqrt(walk_scale));
  intercept ~ normal(0, 10);
  scale ~ exponential(-log(0.01));
}
