// Kalman filters for space_time.stan. Each whitens the columns of yX alike. With V the covariance
// of the responses given beta, and m their mean at beta = 0, it returns the matrix
// [y - m, X]' inverse(V) [y - m, X], with log det V added to its first entry.

// (G (x) I) x, for G diagonal but for G[1, 2].
matrix move_states(matrix x, matrix G, int has_slope) {
  int n = rows(x) %/% rows(G);
  matrix[n, cols(x)] first = G[1, 1] * x[1:n];
  if (has_slope) {
    first += G[1, 2] * x[(n + 1):(2 * n)];
  }
  matrix[rows(x), cols(x)] moved;
  moved[1:n] = first;
  for (k in 2:rows(G)) {
    moved[((k - 1) * n + 1):(k * n)] = G[k, k] * x[((k - 1) * n + 1):(k * n)];
  }
  return moved;
}

// The sum over states of each one's rows of x, times its loadings.
matrix observe_states(matrix x, matrix loadings) {
  int n = rows(loadings);
  matrix[n, cols(x)] total = diag_pre_multiply(loadings[:, 1], x[1:n]);
  for (k in 2:cols(loadings)) {
    total += diag_pre_multiply(loadings[:, k], x[((k - 1) * n + 1):(k * n)]);
  }
  return total;
}

// All areas together. Column k + 1 of spectra has the variances of state k's noise along the
// eigenvectors U, and column 1 those of the error. An unseen cell gets an independent unit error.
matrix filter_jointly(array[] matrix yX, array[] vector seen, array[] matrix loadings, matrix U,
                      matrix spectra, matrix G, int has_slope, int random_walks,
                      vector initial_mean, vector initial_sd) {
  int n = rows(U);
  int d = n * rows(G);
  int c = cols(yX[1]);
  matrix[n, n] H = diag_post_multiply(U, spectra[:, 1]) * U';
  matrix[d, d] Q = rep_matrix(0, d, d);
  for (k in 1:rows(G)) {
    Q[((k - 1) * n + 1):(k * n), ((k - 1) * n + 1):(k * n)]
      = diag_post_multiply(U, spectra[:, k + 1]) * U';
  }
  matrix[d, d] P = diag_matrix(to_vector(rep_matrix(square(initial_sd)', n)));
  matrix[d, c] a = append_col(to_vector(rep_matrix(initial_mean', n)), rep_matrix(0, d, c - 1));
  matrix[c, c] gram = rep_matrix(0, c, c);
  real log_det = 0;
  for (t in 1:size(yX)) {
    matrix[n, d] cross = observe_states(P, loadings[t]);
    matrix[n, n] S = observe_states(cross', loadings[t]);
    if (sum(seen[t]) == n) {
      S += H;
    } else {
      S += H .* (seen[t] * seen[t]') + diag_matrix(1 - seen[t]);
    }
    matrix[n, n] L = cholesky_decompose(0.5 * (S + S'));
    matrix[n, d] gain = mdivide_left_tri_low(L, cross);
    matrix[n, c] white = mdivide_left_tri_low(L, yX[t] - observe_states(a, loadings[t]));
    log_det += 2 * sum(log(diagonal(L)));
    gram += crossprod(white);
    a += gain' * white;
    P -= crossprod(gain);
    if (!random_walks) {
      a = move_states(a, G, has_slope);
      P = move_states(move_states(P, G, has_slope)', G, has_slope);
    }
    P += Q;
  }
  gram[1, 1] += log_det;
  return gram;
}

// Each eigenvector by itself, all of them at once: they are the rows of yX and of P, whose columns
// hold a small covariance matrix. `ones` is U'1. A time is seen in all areas or in none.
matrix filter_split(array[] matrix yX, array[] vector seen, array[] matrix loadings, vector ones,
                    matrix spectra, matrix G, int has_slope, int random_walks,
                    vector initial_mean, vector initial_sd) {
  int n = rows(ones);
  int K = rows(G);
  int c = cols(yX[1]);
  array[K * K] int first;
  array[K * K] int second;
  matrix[n, K * K] Q = rep_matrix(0, n, K * K);
  for (k in 1:K) {
    Q[:, (k - 1) * K + k] = spectra[:, k + 1];
    for (l in 1:K) {
      first[(l - 1) * K + k] = k;
      second[(l - 1) * K + k] = l;
    }
  }
  matrix[K * K, K * K] move = (G[first, first] .* G[second, second])';
  matrix[n, K * K] P = rep_matrix(to_row_vector(diag_matrix(square(initial_sd))), n);
  matrix[n * c, K] a = append_row(ones * initial_mean', rep_matrix(0, n * (c - 1), K));
  matrix[c, c] gram = rep_matrix(0, c, c);
  array[n * c] int area;
  for (i in 1:(n * c)) {
    area[i] = (i - 1) % n + 1;
  }
  real log_det = 0;
  for (t in 1:size(yX)) {
    if (seen[t, 1] > 0) {
      vector[K] f = loadings[t, 1]';
      matrix[n, K] cross = to_matrix(to_matrix(P, n * K, K) * f, n, K);
      vector[n] scale = inv_sqrt(cross * f + spectra[:, 1]);
      matrix[n, K] gain = diag_pre_multiply(scale, cross);
      vector[n * c] white = scale[area] .* (to_vector(yX[t]) - a * f);
      log_det -= 2 * sum(log(scale));
      gram += crossprod(to_matrix(white, n, c));
      a += diag_pre_multiply(white, gain[area]);
      P -= gain[:, first] .* gain[:, second];
    }
    if (!random_walks) {
      a = a * G';
      P = P * move;
    }
    P += Q;
  }
  gram[1, 1] += log_det;
  return gram;
}
