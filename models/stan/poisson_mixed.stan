// Counts with a normal effect for each group.
data {
  int N;
  int J;
  array[N] int<lower=1, upper=J> group;
  vector[N] x;
  array[N] int<lower=0> y;
}
parameters {
  real a;
  real b;
  real<lower=0> tau;
  vector[J] z;
}
model {
  a ~ normal(0, 2);
  b ~ normal(0, 2);
  tau ~ normal(0, 1);
  z ~ std_normal();
  y ~ poisson_log(a + b * x + tau * z[group]);
}
generated quantities {
  array[N] int y_rep = poisson_log_rng(a + b * x + tau * z[group]);
}
