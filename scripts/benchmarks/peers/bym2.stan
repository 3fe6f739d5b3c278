// Poisson BYM2, non-centred, with pairwise differences and a soft sum-to-zero constraint.
data {
  int N;
  int n_edges;
  array[n_edges] int first;
  array[n_edges] int second;
  real area_scale;
  array[N] int count;
  vector[N] expected;
  vector[N] aff10;
}
parameters {
  real intercept;
  real slope;
  real<lower=0> scale;
  real<lower=0, upper=1> share;
  vector[N] u;
  vector[N] v;
}
model {
  vector[N] b = scale * (sqrt(share / area_scale) * u + sqrt(1 - share) * v);
  count ~ poisson_log(log(expected) + intercept + slope * aff10 + b);
  target += -0.5 * dot_self(u[first] - u[second]);
  sum(u) ~ normal(0, 0.001 * N);
  v ~ std_normal();
  intercept ~ normal(0, 10);
  slope ~ normal(0, 10);
  scale ~ exponential(-log(0.01));
  share ~ beta(1, 1);
}
