// Log densities of the normal scores z, without the constant -n log(2 pi) / 2, and the maps that
// keep their parameters valid.

int CORRELATION_INDEPENDENT() { return 1; }
int CORRELATION_AR1() { return 2; }           // ar1
int CORRELATION_MA1() { return 3; }           // ma1
int CORRELATION_EXCHANGEABLE() { return 4; }  // rho
int CORRELATION_ARMA() { return 5; }          // ar1, ..., ma1, ...
int CORRELATION_UNSTRUCTURED() { return 6; }  // the cells (1, 2), (1, 3), ..., (2, 3), ...
int CORRELATION_SPATIAL() { return 7; }       // range, and perhaps nugget
int CORRELATION_GROUPS() { return 8; }        // one share for each grouping
int CORRELATION_MOVING_AVERAGE() { return 9; }  // ma1, ma2, ..., within clusters
int CORRELATION_EXPONENTIAL() { return 10; }    // range, in time

int REGION_AUTOREGRESSIVE() { return 1; }
int REGION_MOVING_AVERAGE() { return 2; }
int REGION_POSITIVE_DEFINITE() { return 3; }
int REGION_SHARES() { return 4; }

real innovations_density(vector surprise, vector variances) {
  return -0.5 * sum(square(surprise) ./ variances + log(variances));
}

// `gaps` lists the different distances to the previous row, with 0 for the first of a cluster.
real ar1_density(vector z, real rho, array[] int gaps, array[] int which, array[] int previous) {
  vector[size(gaps)] links = rep_vector(0, size(gaps));
  for (k in 1:size(gaps)) {
    if (gaps[k] > 0) {
      links[k] = pow(rho, gaps[k]);
    }
  }
  return innovations_density(z - links[which] .* z[previous], (1 - square(links))[which]);
}

// `decay` is the time since the previous row over the range, and `follows` is 0 for the first of a
// cluster and otherwise 1.
real exponential_density(vector z, vector decay, vector follows, array[] int previous) {
  return innovations_density(z - follows .* exp(-decay) .* z[previous],
                             1 - follows - expm1(-2 * decay));
}

// The correlation of a moving average at each lag from 0, up to the first at which it is zero.
vector moving_average_table(vector ma) {
  int n = rows(ma) + 1;
  vector[n] weights = append_row(1, ma);
  vector[n + 1] covariances = rep_vector(0, n + 1);
  for (k in 1:n) {
    covariances[k] = dot_product(head(weights, n + 1 - k), tail(weights, n + 1 - k));
  }
  return covariances / covariances[1];
}

// `place` counts the rows that run up to each one without a gap.
real ma1_density(vector z, real ma, array[] int place) {
  int n = rows(z);
  real rho = ma / (1 + square(ma));
  vector[max(place) + 1] by_place = rep_vector(1, max(place) + 1);
  for (k in 1:max(place)) {
    by_place[k + 1] = 1 - square(rho) / by_place[k];
  }
  vector[n] surprise = z;
  vector[n] variances;
  for (i in 1:n) {
    variances[i] = by_place[place[i] + 1];
    if (place[i] > 0) {
      surprise[i] -= rho / by_place[place[i]] * surprise[i - 1];
    }
  }
  return innovations_density(surprise, variances);
}

// `place` counts the earlier rows of a row's cluster, and `first` is the first of them.
real exchangeable_density(vector z, real rho, vector place, array[] int first) {
  vector[rows(z)] before = cumulative_sum(z) - z;
  vector[rows(z)] weight = rho ./ (1 + (place - 1) * rho);
  return innovations_density(z - weight .* (before - before[first]), 1 - rho * place .* weight);
}

// By the Kalman filter. `row_at` gives the entry of z at each time, or 0 in a gap.
// `members` has p AR and q MA coefficients, and the state has r = max(p, q + 1) entries.
real arma_density(vector z, vector members, int p, int q, int r, array[] int row_at) {
  matrix[r, r] transition = rep_matrix(0, r, r);
  vector[r] loading = rep_vector(0, r);
  loading[1] = 1;
  for (j in 1:p) {
    transition[j, 1] = members[j];
  }
  for (j in 1:q) {
    loading[j + 1] = members[p + j];
  }
  for (j in 2:r) {
    transition[j - 1, j] = 1;
  }
  matrix[r, r] shock = loading * loading';
  matrix[r, r] P = shock;
  matrix[r, r] doubled = transition;
  for (pass in 1:30) {  // each pass doubles the lags summed in the stationary covariance
    P += doubled * P * doubled';
    doubled = doubled * doubled;
  }
  real total = P[1, 1];
  matrix[r, r] transposed = transition';
  vector[r] state = rep_vector(0, r);
  vector[rows(z)] surprise;
  vector[rows(z)] variances;
  for (t in 1:size(row_at)) {
    if (row_at[t] > 0) {
      vector[r] gain = col(P, 1) / P[1, 1];
      real error = z[row_at[t]] - state[1];
      surprise[row_at[t]] = error;
      variances[row_at[t]] = P[1, 1];
      state += gain * error;
      P -= gain * P[1];
    }
    state = transition * state;
    P = transition * P * transposed + shock;
  }
  return innovations_density(surprise, variances / total);
}

// Independent blocks. Each pattern is a matrix of positions in `table`, which several blocks share.
real blocks_density(vector z, vector table, array[] int sizes, array[] int repeats,
                    array[] int cell) {
  real lp = 0;
  int rows_done = 0;
  int cells_done = 0;
  for (k in 1:size(sizes)) {
    int n = sizes[k];
    matrix[n, n] L
        = cholesky_decompose(to_matrix(table[cell[(cells_done + 1):(cells_done + n * n)]], n, n));
    matrix[n, repeats[k]] blocks
        = to_matrix(segment(z, rows_done + 1, n * repeats[k]), n, repeats[k]);
    lp -= 0.5 * dot_self(to_vector(mdivide_left_tri_low(L, blocks)))
          + repeats[k] * sum(log(diagonal(L)));
    rows_done += n * repeats[k];
    cells_done += n * n;
  }
  return lp;
}

// Row b + 1 has the bits of b: the groupings in which two rows agree.
matrix agreements(int groupings) {
  int count = 1;
  for (j in 1:groupings) {
    count *= 2;
  }
  matrix[count, groupings] agree;
  for (b in 1:count) {
    int left = b - 1;
    for (j in 1:groupings) {
      agree[b, j] = left % 2;
      left = left %/% 2;
    }
  }
  return agree;
}

// The order of the correlation matrix that has this many cells above its diagonal.
int matrix_order(int cells) {
  int n = 1;
  while (n * (n - 1) < 2 * cells) {
    n += 1;
  }
  return n;
}

// Jointly valid values from a point of the unit cube: partial autocorrelations, partial
// correlations, or each share of what the earlier ones leave. d is the order of a matrix.
vector from_cube(vector cube, int region, int d) {
  int n = rows(cube);
  vector[n] values = 2 * cube - 1;
  if (region == REGION_SHARES()) {
    vector[n] log_left = log1m(cube);
    values = cube .* exp(cumulative_sum(log_left) - log_left);
  } else if (region == REGION_POSITIVE_DEFINITE()) {
    matrix[d, d] root = rep_matrix(0, d, d);
    vector[d] left = rep_vector(1, d);
    int k = 0;
    for (i in 1:d) {
      root[i, i] = left[i];
      for (j in (i + 1):d) {
        k += 1;
        root[i, j] = values[k] * left[j];
        left[j] *= sqrt(1 - square(values[k]));
      }
    }
    matrix[d, d] R = crossprod(root);
    k = 0;
    for (i in 1:d) {
      for (j in (i + 1):d) {
        k += 1;
        values[k] = R[i, j];
      }
    }
  } else {
    for (k in 2:n) {
      vector[k - 1] earlier = head(values, k - 1);
      values[1:(k - 1)] = earlier - values[k] * reverse(earlier);
    }
    if (region == REGION_MOVING_AVERAGE()) {
      values = -values;
    }
  }
  return values;
}

// Positive exactly where the values are jointly valid.
real room_left(vector values, int region, int d) {
  int n = rows(values);
  vector[n] room = rep_vector(1, n);
  if (region == REGION_SHARES()) {
    room[1] = 1 - sum(values);
  } else if (region == REGION_POSITIVE_DEFINITE()) {
    matrix[d, d] R = rep_matrix(1, d, d);
    int cell = 0;
    for (i in 1:d) {
      for (j in (i + 1):d) {
        cell += 1;
        R[i, j] = values[cell];
        R[j, i] = values[cell];
      }
    }
    for (k in 2:d) {
      R -= col(R, k - 1) * R[k - 1] / R[k - 1, k - 1];
      room[k - 1] = R[k, k];
    }
  } else {
    vector[n] partial = region == REGION_MOVING_AVERAGE() ? -values : values;
    for (j in 1:n) {
      int k = n + 1 - j;
      room[k] = 1 - square(partial[k]);
      if (k > 1) {
        vector[k - 1] earlier = head(partial, k - 1);
        partial[1:(k - 1)] = (earlier + partial[k] * reverse(earlier)) / room[k];
      }
    }
  }
  return min(room);
}
