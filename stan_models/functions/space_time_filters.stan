// Kalman filters for space_time.stan. Each whitens the columns of yX alike. With V the covariance
// of the responses given beta, and m their mean at beta = 0, it returns the matrix
// [y - m, X]' inverse(V) [y - m, X], with log det V added to its first entry.
//
// a[k] is the mean of state k for each column, and P[k, l] the covariance of states k and l.
// Column k + 1 of spectra has the variances of state k's noise along the eigenvectors, and
// column 1 those of the error. Rows are scaled by .*, as diag_pre_multiply is slower.

array[] matrix move_means(array[] matrix a, vector rho, int has_slope, int reverting) {
  array[size(a)] matrix[rows(a[1]), cols(a[1])] moved = a;
  if (has_slope) {
    moved[1] = a[1] + a[2];
  }
  if (reverting) {
    for (k in 1:size(a)) {
      moved[k] = rho[k] * moved[k];
    }
  }
  return moved;
}

array[,] matrix move_covariances(array[,] matrix P, vector rho, int has_slope, int reverting) {
  int K = size(P);
  array[K, K] matrix[rows(P[1, 1]), cols(P[1, 1])] moved = P;
  if (has_slope) {
    for (k in 1:K) {
      moved[1, k] = P[1, k] + P[2, k];
    }
    for (k in 1:K) {
      moved[k, 1] = moved[k, 1] + moved[k, 2];
    }
  }
  if (reverting) {
    for (k in 1:K) {
      for (l in 1:K) {
        moved[k, l] = rho[k] * rho[l] * moved[k, l];
      }
    }
  }
  return moved;
}

// Each row of x times its loading.
matrix load(vector loading, matrix x) {
  if (min(loading) == 1 && max(loading) == 1) {
    return x;
  }
  return rep_matrix(loading, cols(x)) .* x;
}

// From rows by area to rows by slot at time t.
matrix pick(matrix x, int repeats, array[,] int slot_area, int t) {
  if (repeats) {
    return x[slot_area[t], :];
  }
  return x;
}

// All areas together, with eigenvectors U. An unseen slot gets an independent unit error. With
// repeats, the slots of one area share its error, except for a part with variance `own`.
matrix filter_jointly(array[] matrix yX, array[] vector seen, array[] matrix loadings, int repeats,
                      array[,] int slot_area, real own, matrix U, matrix spectra, vector rho,
                      int has_slope, int reverting, vector initial_mean, vector initial_sd) {
  int n = rows(U);
  int m = rows(yX[1]);
  int K = rows(rho);
  int c = cols(yX[1]);
  matrix[n, n] H = diag_post_multiply(U, spectra[:, 1]) * U';
  if (repeats) {
    H = add_diag(H, -own);
  }
  array[K] matrix[n, n] Q;
  array[K] matrix[n, c] a;
  array[K, K] matrix[n, n] P = rep_array(rep_matrix(0, n, n), K, K);
  for (k in 1:K) {
    Q[k] = diag_post_multiply(U, spectra[:, k + 1]) * U';
    a[k] = append_col(rep_vector(initial_mean[k], n), rep_matrix(0, n, c - 1));
    P[k, k] = diag_matrix(rep_vector(square(initial_sd[k]), n));
  }
  matrix[c, c] gram = rep_matrix(0, c, c);
  real log_det = 0;
  for (t in 1:size(yX)) {
    array[K] matrix[m, n] gain;
    matrix[m, c] misfit = yX[t];
    matrix[m, m] S;
    if (repeats) {
      S = add_diag(H[slot_area[t], slot_area[t]], own);
    } else {
      S = H;
    }
    if (min(seen[t]) == 0) {
      S = S .* (seen[t] * seen[t]') + diag_matrix(1 - seen[t]);
    }
    for (l in 1:K) {
      matrix[m, n] cross = load(loadings[t, :, 1], pick(P[1, l], repeats, slot_area, t));
      for (k in (2 + has_slope):K) {
        cross += load(loadings[t, :, k], pick(P[k, l], repeats, slot_area, t));
      }
      if (!(has_slope && l == 2)) {
        S += load(loadings[t, :, l], pick(cross', repeats, slot_area, t));
        misfit -= load(loadings[t, :, l], pick(a[l], repeats, slot_area, t));
      }
      gain[l] = cross;
    }
    matrix[m, m] L = cholesky_decompose(0.5 * (S + S'));
    matrix[m, c] white = mdivide_left_tri_low(L, misfit);
    log_det += 2 * sum(log(diagonal(L)));
    gram += white' * white;
    for (k in 1:K) {
      gain[k] = mdivide_left_tri_low(L, gain[k]);
      matrix[n, m] across = gain[k]';
      a[k] += across * white;
      P[k, k] -= across * gain[k];
      for (l in 1:(k - 1)) {
        P[k, l] -= across * gain[l];
        P[l, k] = P[k, l]';
      }
    }
    if (has_slope || reverting) {
      a = move_means(a, rho, has_slope, reverting);
      P = move_covariances(P, rho, has_slope, reverting);
    }
    for (k in 1:K) {
      P[k, k] += Q[k];
    }
  }
  gram[1, 1] += log_det;
  return gram;
}

// Each eigenvector by itself, all at once: they are the rows of yX, and of the single column of
// P[k, l]. `ones` is U'1. A time is seen in all areas or in none.
matrix filter_split(array[] matrix yX, array[] vector seen, array[] matrix loadings, vector ones,
                    matrix spectra, vector rho, int has_slope, int reverting,
                    vector initial_mean, vector initial_sd) {
  int n = rows(ones);
  int K = rows(rho);
  int c = cols(yX[1]);
  array[c] int wide = rep_array(1, c);
  array[K] matrix[n, c] a;
  array[K, K] matrix[n, 1] P = rep_array(rep_matrix(0, n, 1), K, K);
  for (k in 1:K) {
    a[k] = append_col(initial_mean[k] * ones, rep_matrix(0, n, c - 1));
    P[k, k] = rep_matrix(square(initial_sd[k]), n, 1);
  }
  matrix[c, c] gram = rep_matrix(0, c, c);
  real log_det = 0;
  for (t in 1:size(yX)) {
    if (seen[t, 1] > 0) {
      array[K] matrix[n, 1] cross;
      matrix[n, c] misfit = yX[t];
      matrix[n, 1] S = spectra[:, 1:1];
      for (l in 1:K) {
        cross[l] = load(loadings[t, :, 1], P[1, l]);
        for (k in (2 + has_slope):K) {
          cross[l] += load(loadings[t, :, k], P[k, l]);
        }
        if (!(has_slope && l == 2)) {
          S += load(loadings[t, :, l], cross[l]);
          misfit -= load(loadings[t, :, l], a[l]);
        }
      }
      log_det += sum(log(S));
      gram += misfit' * (misfit ./ S[:, wide]);
      for (k in 1:K) {
        matrix[n, 1] gain = cross[k] ./ S;
        a[k] += gain[:, wide] .* misfit;
        for (l in 1:k) {
          P[k, l] -= gain .* cross[l];
          P[l, k] = P[k, l];
        }
      }
    }
    if (has_slope || reverting) {
      a = move_means(a, rho, has_slope, reverting);
      P = move_covariances(P, rho, has_slope, reverting);
    }
    for (k in 1:K) {
      P[k, k] += spectra[:, (k + 1):(k + 1)];
    }
  }
  gram[1, 1] += log_det;
  return gram;
}
