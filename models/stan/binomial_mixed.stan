// Cases among trials, with an effect for each period and a normal one for each herd.
data {
  int N;
  int H;
  int P;
  array[N] int<lower=1, upper=H> herd;
  array[N] int<lower=1, upper=P> period;
  array[N] int size;
  array[N] int y;
}
parameters {
  vector[P] a;
  real<lower=0> tau;
  vector[H] z;
}
model {
  a ~ normal(0, 3);
  tau ~ normal(0, 1);
  z ~ std_normal();
  y ~ binomial_logit(size, a[period] + tau * z[herd]);
}
generated quantities {
  array[N] int y_rep = binomial_rng(size, inv_logit(a[period] + tau * z[herd]));
}
