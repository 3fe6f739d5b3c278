// Sparse matrices times vectors, by gathering entries. That is quicker than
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

// Matrix m of several, whose rows are sorted into padded bands of like length. Row m of `starts`
// counts the bands, entries and rows of the matrices before it. `shape` has each band's rows and
// width, and `place` has each row's position among its matrix's bands.
vector ragged_times(int m, array[,] int starts, array[,] int shape, array[] int index, vector value,
                    array[] int place, vector x) {
  int n = starts[m + 1, 3] - starts[m, 3];
  vector[n] banded;
  int read = starts[m, 2];
  int done = 0;
  for (b in (starts[m, 1] + 1):starts[m + 1, 1]) {
    int entries = shape[b, 1] * shape[b, 2];
    banded[(done + 1):(done + shape[b, 1])] = padded_times(
        shape[b, 2], segment(index, read + 1, entries), segment(value, read + 1, entries), x);
    read += entries;
    done += shape[b, 1];
  }
  if (starts[m + 1, 1] - starts[m, 1] > 1) {
    banded = banded[segment(place, starts[m, 3] + 1, n)];
  }
  return banded;
}

// Row i has the entries after ends[i], up to ends[i + 1]. The first entry is a zero, in no row.
vector running_times(array[] int ends, array[] int index, vector value, vector x) {
  int n = size(ends) - 1;
  vector[rows(value)] totals = cumulative_sum(value .* x[index]);
  return totals[ends[2:(n + 1)]] - totals[ends[1:n]];
}
