// Prints a program's log density and gradient at each start, reading JSON as CmdStan does.
// Usage: density DATA.json START.json...
#include "program.hpp"
#include <stan/io/json/json_data.hpp>
#include <stan/services/util/create_rng.hpp>
#include <fstream>
#include <iomanip>

int main(int count, char** paths) {
  std::ifstream data_file(paths[1]);
  stan::json::json_data data(data_file);
  stan_model model(data, 1, &std::cerr);
  auto rng = stan::services::util::create_rng(1, 1);
  for (int i = 2; i < count; ++i) {
    std::ifstream start_file(paths[i]);
    stan::json::json_data start(start_file);
    Eigen::VectorXd point(model.num_params_r()), gradient, draw;
    model.transform_inits(start, point, &std::cerr);
    model.write_array(rng, point, draw);
    double value;
    auto density = [&](auto x) { return model.template log_prob<true, true>(x, &std::cerr); };
    stan::math::gradient(density, point, value, gradient);
    std::cout << std::setprecision(17) << value << ' ' << gradient.transpose() << '\n';
  }
}
