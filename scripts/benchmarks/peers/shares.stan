// Beta regression with Besag, independent and first-order random-walk effects, non-centred.
data {
  int N;
  int n_areas;
  int n_edges;
  array[n_edges] int first;
  array[n_edges] int second;
  real area_scale;
  int K;
  real walk_scale;
  array[N] int area;
  array[N] int z_bin;
  vector[N] x;
  vector[N] y;
}
parameters {
  real intercept;
  real slope;
  real<lower=0> precision;
  vector<lower=0>[3] scale;
  vector[n_areas] u;
  vector[n_areas] v;
  vector[K] f;
}
model {
  vector[n_areas] b = scale[1] / sqrt(area_scale) * u + scale[2] * v;
  vector[N] mu = inv_logit(intercept + slope * x + b[area]
                           + scale[3] / sqrt(walk_scale) * f[z_bin]);
  y ~ beta(precision * mu, precision * (1 - mu));
  target += -0.5 * dot_self(u[first] - u[second]);
  sum(u) ~ normal(0, 0.001 * n_areas);
  v ~ std_normal();
  target += -0.5 * dot_self(f[2:K] - f[1:(K - 1)]);
  sum(f) ~ normal(0, 0.001 * K * sqrt(walk_scale));
  intercept ~ normal(0, 10);
  slope ~ normal(0, 10);
  precision ~ gamma(1, 0.1);
  scale ~ exponential(-log(0.01));
}
