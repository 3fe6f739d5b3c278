// Poisson counts with Besag, independent and second-order random-walk effects, non-centred.
data {
  int N;
  int n_edges;
  array[n_edges] int first;
  array[n_edges] int second;
  real area_scale;
  int K;
  real walk_scale;
  array[N] int smoking_id;
  array[N] int count;
  vector[N] expected;
}
parameters {
  real intercept;
  vector<lower=0>[3] scale;
  vector[N] u;
  vector[N] v;
  vector[K] f;
}
model {
  count ~ poisson_log(log(expected) + intercept + scale[1] / sqrt(area_scale) * u + scale[2] * v
                      + scale[3] / sqrt(walk_scale) * f[smoking_id]);
  target += -0.5 * dot_self(u[first] - u[second]);
  sum(u) ~ normal(0, 0.001 * N);
  v ~ std_normal();
  target += -0.5 * dot_self(f[3:K] - 2 * f[2:(K - 1)] + f[1:(K - 2)]);
  target += log(scale[3]);  // the walk's linear trend is flat on the scale of the predictor
  sum(f) ~ normal(0, 0.001 * K * sqrt(walk_scale));
  intercept ~ normal(0, 10);
  scale ~ exponential(-log(0.01));
}
