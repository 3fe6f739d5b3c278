// Poisson regression with an effect for each subject and for each row, non-centred.
data {
  int N;
  int n_subjects;
  array[N] int subject;
  array[N] int count;
  matrix[N, 5] X;
}
parameters {
  real intercept;
  vector[5] slope;
  vector<lower=0>[2] scale;
  vector[n_subjects] a;
  vector[N] e;
}
model {
  count ~ poisson_log(intercept + X * slope + scale[1] * a[subject] + scale[2] * e);
  a ~ std_normal();
  e ~ std_normal();
  intercept ~ normal(0, 10);
  slope ~ normal(0, 10);
  scale ~ exponential(-log(0.01));
}
