// A straight line, with priors that are scaled to the data.
data {
  int N;
  vector[N] speed;
  vector<lower=0>[N] distance;
}
transformed data {
  real centre = mean(distance);
  real spread = sd(distance);
  vector[N] x = (speed - mean(speed)) / sd(speed);
}
parameters {
  real a;
  real b;
  real<lower=0> sigma;
}
model {
  a ~ normal(0, 2);
  b ~ normal(0, 2);
  sigma ~ exponential(1);
  distance ~ normal(centre + spread * (a + b * x), spread * sigma);
}
generated quantities {
  array[N] real distance_rep = normal_rng(centre + spread * (a + b * x), spread * sigma);
}
