// An AR(1) whose replicates, as is usual, are predictions one step ahead.
data {
  int N;
  vector[N] y;
}
parameters {
  real mu;
  real<lower=-1, upper=1> rho;
  real<lower=0> sigma;
}
model {
  mu ~ normal(0, 3);
  sigma ~ exponential(1);
  y[2:N] ~ normal(mu + rho * (y[1:(N - 1)] - mu), sigma);
}
generated quantities {
  vector[N] y_rep;
  y_rep[1] = y[1];
  for (t in 2:N) {
    y_rep[t] = normal_rng(mu + rho * (y[t - 1] - mu), sigma);
  }
}
