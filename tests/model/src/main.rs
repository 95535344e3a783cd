//! Checks the configurations that are named on the command line, such as those too large for a test.

use std::process::ExitCode;

fn main() -> ExitCode {
    let names: Vec<String> = std::env::args().skip(1).collect();
    if names.is_empty() {
        eprintln!("usage: model CONFIGURATION...\ndocs/model.md lists the configurations.");
        return ExitCode::from(2);
    }
    let mut code = ExitCode::SUCCESS;
    for name in names {
        let Some(report) = clewdb_model::check(&name) else {
            eprintln!("there is no configuration `{name}`; docs/model.md lists them");
            return ExitCode::from(2);
        };
        println!("{name}: {report}");
        if !report.failures.is_empty() {
            code = ExitCode::FAILURE;
        }
    }
    code
}
