// Sparse matrices times vectors, by gathering entries. Both are quicker than
// csr_matrix_times_vector in the embedded back end.

// Every row has `width` entries, padded with zeros; they are stored row by row.
vector padded_times(int width, array[] int index, vector value, vector x) {
  int n = rows(value) %/% width;
  vector[n] result;
  if (width == 1) {
    result = value .* x[index];
  } else {
    result = (rep_row_vector(1, width) * to_matrix(value .* x[index], width, n))';
  }
  return result;
}

// Row i has the entries after ends[i], up to ends[i + 1]. The first entry is a zero, in no row.
vector ragged_times(array[] int ends, array[] int index, vector value, vector x) {
  int n = size(ends) - 1;
  vector[rows(value)] totals = cumulative_sum(value .* x[index]);
  return totals[ends[2:(n + 1)]] - totals[ends[1:n]];
}
