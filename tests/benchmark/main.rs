//! The benchmark. It compares taberna with other web servers, which are called peers. Each server in a comparison is a
//! contender.
//!
//! `tests/bench` installs the peers and runs this program in a network namespace of its own. The arguments select
//! measurements by a part of their name. `docs/performance.md` describes the method.

mod bare;
mod contenders;
mod footprint;
mod generator;
mod network;
mod turns;
mod workloads;

use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use taberna_tests::tools::{external, succeed};

use self::contenders::{Contender, Kind};
use self::turns::Turns;
use self::workloads::{Sample, Workload};

const DEFAULT_ROUNDS: usize = 5;
/// How long each contender is under load in one round. It is long enough that handshakes hardly count.
const TIME_PER_CONTENDER: Duration = Duration::from_secs(2);
pub const SERVER_CPU: usize = 0;
pub const CLIENT_CPU: usize = 1;

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    if let [flag, port] = &arguments[..]
        && flag == bare::FLAG
    {
        bare::serve(port.parse().unwrap());
        return;
    }
    let (_, hard_limit) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, hard_limit, hard_limit).unwrap();
    pin_to(&[CLIENT_CPU]);
    configure_loopback(&workloads::SMALL);
    let is_wanted = |name: &str| arguments.is_empty() || arguments.iter().any(|word| name.contains(word));
    let rounds = std::env::var("TABERNA_ROUNDS").map_or(DEFAULT_ROUNDS, |rounds| rounds.parse().unwrap());
    for workload in workloads::ALL.iter().filter(|workload| is_wanted(workload.name)) {
        compare(workload, rounds);
    }
    for measurement in footprint::ALL.iter().filter(|measurement| is_wanted(measurement.name)) {
        println!("\n{}", measurement.name);
        (measurement.run)();
    }
    network::measure(is_wanted, rounds);
}

/// Runs one workload against all its contenders, and prints the results.
fn compare(workload: &Workload, rounds: usize) {
    configure_loopback(workload);
    let scratch = taberna_tests::Setup::new();
    let root = workload.create_site(&scratch);
    let site = contenders::Site { root: root.as_deref(), has_rsa_key: workload.has_rsa_key };
    let mut contenders: Vec<Contender> =
        Kind::chosen(workload.contenders).map(|kind| Contender::start(kind, site)).collect();
    Contender::measure_idle_loads(&mut contenders, TIME_PER_CONTENDER);
    for contender in &contenders {
        workload.check(contender);
        workload.run(contender, Turns::alone(workload.warm_up));
    }
    // Rates and latencies need a client that is not interrupted.
    let alone: Vec<_> =
        contenders.iter().map(|contender| workload.run(contender, Turns::alone(TIME_PER_CONTENDER))).collect();
    let rounds: Vec<Vec<f64>> = (0..rounds).map(|_| cpu_micros_in_a_round(workload, &contenders)).collect();

    println!("\n{}: {}", workload.name, workload.description);
    print_table(&contenders, &alone, &rounds);
    print_ratios_to_best_peer(workload, &contenders, &rounds);
    configure_loopback(&workloads::SMALL);
}

/// Prints a line for each contender. `alone` has each contender's uninterrupted run, and `rounds` has each
/// contender's CPU time per request in each round.
fn print_table(contenders: &[Contender], alone: &[Sample], rounds: &[Vec<f64>]) {
    println!(
        "  {:20} {:>11} {:>11} {:>8} {:>8} {:>7}  CPU ÷ taberna's (spread)",
        "", "CPU µs/req", "requests/s", "p99 ms", "PSS MiB", "idle %"
    );
    for (index, contender) in contenders.iter().enumerate() {
        let rate = alone[index].per_second;
        let p99 = alone[index].p99_millis;
        let cpu = Spread::new(rounds.iter().map(|round| round[index])).median;
        let Spread { min, median: ratio, max } = Spread::new(rounds.iter().map(|round| round[index] / round[0]));
        let memory = contender.pss_kib() as f64 / 1024.0;
        let idle = 100.0 * contender.idle_load;
        println!(
            "  {:20} {cpu:11.2} {rate:11.0} {p99:8.2} {memory:8.1} {idle:7.1}  {ratio:.2} ({min:.2} to {max:.2})",
            contender.kind.name()
        );
    }
}

/// Prints the best peer's CPU time divided by that of each taberna build, and whether the ratio meets the goal.
/// It prints nothing unless all the workload's peers have run.
fn print_ratios_to_best_peer(workload: &Workload, contenders: &[Contender], rounds: &[Vec<f64>]) {
    let peers: Vec<usize> = (0..contenders.len()).filter(|&index| contenders[index].kind.is_peer()).collect();
    let all_peers_ran = peers.len() == workload.contenders.iter().filter(|kind| kind.is_peer()).count();
    if peers.is_empty() || !all_peers_ran {
        return;
    }
    for (index, contender) in contenders.iter().enumerate() {
        let goal = match contender.kind {
            Kind::Taberna => workload.goal.map(|goal| goal.plain),
            Kind::TabernaTuned => workload.goal.map(|goal| goal.tuned),
            Kind::OtherBuild => None,
            _ => continue,
        };
        let best_peer_cpu = |round: &[f64]| peers.iter().map(|&peer| round[peer]).fold(f64::MAX, f64::min);
        let ratios = rounds.iter().map(|round| best_peer_cpu(round) / round[index]);
        let Spread { min, median: ratio, max } = Spread::new(ratios);
        print!("  best peer ÷ {}: {ratio:.2} ({min:.2} to {max:.2})", contender.kind.name());
        match goal {
            Some(goal) => println!("; target {goal}: {}", if ratio >= goal { "met" } else { "MISSED" }),
            None => println!(),
        }
    }
}

/// Runs one round, in which the contenders take turns. Returns each one's CPU time per request, in µs.
fn cpu_micros_in_a_round(workload: &Workload, contenders: &[Contender]) -> Vec<f64> {
    std::thread::scope(|scope| {
        let turns = Turns::among(contenders.len() as u32, TIME_PER_CONTENDER, workload.turn);
        let start = |(contender, turns)| scope.spawn(move || workload.run(contender, turns).cpu_micros);
        let clients: Vec<_> = contenders.iter().zip(turns).map(start).collect();
        clients.into_iter().map(|client| client.join().unwrap()).collect()
    })
}

/// The minimum, the median and the maximum of some measurements.
pub struct Spread {
    pub min: f64,
    pub median: f64,
    pub max: f64,
}

impl Spread {
    pub fn new(values: impl Iterator<Item = f64>) -> Self {
        let mut values: Vec<f64> = values.collect();
        values.sort_by(f64::total_cmp);
        Self { min: values[0], median: values[values.len() / 2], max: values[values.len() - 1] }
    }
}

/// Restricts this thread, and what it starts from now on, to `cpus`.
pub fn pin_to(cpus: &[usize]) {
    let mut set = nix::sched::CpuSet::new();
    for &cpu in cpus {
        set.set(cpu).unwrap();
    }
    nix::sched::sched_setaffinity(nix::unistd::Pid::from_raw(0), &set).expect("the benchmark needs CPUs 0 and 1");
}

/// Brings the loopback interface up with the workload's MTU. It refuses to do so in the host's network namespace.
fn configure_loopback(workload: &Workload) {
    assert_ne!(
        std::fs::read_link("/proc/self/ns/net").ok(),
        std::fs::read_link("/proc/1/ns/net").ok(),
        "run this through tests/bench"
    );
    succeed(external("ip").args(["link", "set", "lo", "up", "mtu", &workload.mtu.to_string()]));
}
