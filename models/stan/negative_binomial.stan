// A regression for counts that vary more than a Poisson's.
data {
  int N;
  int K;
  matrix[N, K] X;
  array[N] int<lower=0> y;
}
parameters {
  real a;
  vector[K] b;
  real<lower=0> phi;
}
model {
  a ~ normal(0, 3);
  b ~ normal(0, 1);
  phi ~ lognormal(1, 1.5);
  y ~ neg_binomial_2_log(a + X * b, phi);
}
generated quantities {
  array[N] int y_rep = neg_binomial_2_log_rng(a + X * b, phi);
}
