// A Poisson regression.
data {
  int N;
  int K;
  matrix[N, K] X;
  array[N] int<lower=0> y;
}
parameters {
  real a;
  vector[K] b;
}
model {
  a ~ normal(0, 3);
  b ~ normal(0, 1);
  y ~ poisson_log(a + X * b);
}
generated quantities {
  array[N] int y_rep = poisson_log_rng(a + X * b);
}
