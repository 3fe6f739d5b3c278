// A regression that builds quickly, with a matrix to show the order of the axes.
data {
  vector[30] t;
  vector[30] y;
}
parameters {
  real slope;
  real intercept;
  real<lower=0> sigma;
}
model {
  sigma ~ exponential(1);
  y ~ normal(intercept + slope * t, sigma);
}
generated quantities {
  matrix[30, 2] parts = append_col(slope * t, intercept + slope * t);
}
