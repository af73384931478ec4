//! The benchmark. `tests/bench` installs the peers and runs it; `docs/performance.md` has the method.

mod bare;
mod contenders;
mod footprint;
mod generator;
mod network;
mod turns;
mod workloads;

use std::time::Duration;

use taberna_tests::tools::{external, succeed};

use self::contenders::{Contender, Kind};
use self::turns::Turns;
use self::workloads::Workload;

const ROUNDS: usize = 5;
/// Each contender's time in a round; long enough that handshakes hardly count.
const SHARE: Duration = Duration::from_secs(2);
pub const SERVER_CPU: usize = 0;
pub const CLIENT_CPU: usize = 1;

fn main() {
    let words: Vec<String> = std::env::args().skip(1).collect();
    if let [flag, port] = &words[..]
        && flag == bare::FLAG
    {
        return bare::serve(port.parse().unwrap());
    }
    let (_, most) = nix::sys::resource::getrlimit(nix::sys::resource::Resource::RLIMIT_NOFILE).unwrap();
    nix::sys::resource::setrlimit(nix::sys::resource::Resource::RLIMIT_NOFILE, most, most).unwrap();
    pin_to(&[CLIENT_CPU]);
    set_network(&workloads::SMALL);
    let is_wanted = |name: &str| words.is_empty() || words.iter().any(|word| name.contains(word));
    let rounds = std::env::var("TABERNA_ROUNDS").map_or(ROUNDS, |rounds| rounds.parse().unwrap());
    for workload in workloads::ALL.iter().filter(|workload| is_wanted(workload.name)) {
        compare(workload, rounds);
    }
    for (name, measure) in footprint::ALL.into_iter().filter(|footprint| is_wanted(footprint.0)) {
        println!("\n{name}");
        measure();
    }
    network::measure(is_wanted, rounds);
}

fn compare(workload: &Workload, rounds: usize) {
    set_network(workload);
    let scratch = taberna_tests::Setup::new();
    let root = workload.lay_out(&scratch);
    let site = contenders::Site { root: root.as_deref(), has_rsa_key: workload.has_rsa_key };
    let mut contenders: Vec<Contender> =
        Kind::chosen(workload.contenders).map(|kind| Contender::start(kind, site)).collect();
    Contender::measure_idle_loads(&mut contenders, SHARE);
    for contender in &contenders {
        workload.check(contender);
        workload.run(contender, Turns::alone(workload.warm_up));
    }
    // Rates and latencies need a client that is not interrupted.
    let alone: Vec<_> = contenders.iter().map(|contender| workload.run(contender, Turns::alone(SHARE))).collect();
    let rounds: Vec<Vec<f64>> = (0..rounds).map(|_| cpu_micros_in_a_round(workload, &contenders)).collect();

    println!("\n{}: {}", workload.name, workload.description);
    println!(
        "  {:20} {:>11} {:>11} {:>8} {:>8} {:>7}  CPU ÷ taberna's (spread)",
        "", "CPU µs/req", "requests/s", "p99 ms", "PSS MiB", "idle %"
    );
    for (index, contender) in contenders.iter().enumerate() {
        let (rate, p99) = (alone[index].per_second, alone[index].p99_millis);
        let (_, cpu, _) = spread(rounds.iter().map(|round| round[index]));
        let (least, ratio, most) = spread(rounds.iter().map(|round| round[index] / round[0]));
        let (memory, idle) = (contender.pss_kib() as f64 / 1024.0, 100.0 * contender.idle_load);
        println!(
            "  {:20} {cpu:11.2} {rate:11.0} {p99:8.2} {memory:8.1} {idle:7.1}  {ratio:.2} ({least:.2} to {most:.2})",
            contender.kind.name()
        );
    }
    let peers = || (0..contenders.len()).filter(|&index| contenders[index].kind.is_peer());
    let all_peers_ran = peers().count() == workload.contenders.iter().filter(|kind| kind.is_peer()).count();
    for (index, contender) in contenders.iter().enumerate().filter(|_| all_peers_ran && peers().count() > 0) {
        let target = match contender.kind {
            Kind::Taberna => workload.target.map(|target| target.plain),
            Kind::TabernaTuned => workload.target.map(|target| target.tuned),
            Kind::OtherBuild => None,
            _ => continue,
        };
        let best = |round: &Vec<f64>| peers().map(|peer| round[peer]).fold(f64::MAX, f64::min) / round[index];
        let (least, ratio, most) = spread(rounds.iter().map(best));
        print!("  best peer ÷ {}: {ratio:.2} ({least:.2} to {most:.2})", contender.kind.name());
        match target {
            Some(target) => println!("; target {target}: {}", if ratio >= target { "met" } else { "MISSED" }),
            None => println!(),
        }
    }
    set_network(&workloads::SMALL);
}

fn cpu_micros_in_a_round(workload: &Workload, contenders: &[Contender]) -> Vec<f64> {
    std::thread::scope(|scope| {
        let turns = Turns::among(contenders.len() as u32, SHARE, workload.turn);
        let start = |(contender, turns)| scope.spawn(move || workload.run(contender, turns).cpu_micros);
        let clients: Vec<_> = contenders.iter().zip(turns).map(start).collect();
        clients.into_iter().map(|client| client.join().unwrap()).collect()
    })
}

/// The least, the median and the greatest.
pub fn spread(values: impl Iterator<Item = f64>) -> (f64, f64, f64) {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    (values[0], values[values.len() / 2], values[values.len() - 1])
}

/// This thread, and what it starts from now on.
pub fn pin_to(cpus: &[usize]) {
    let mut set = nix::sched::CpuSet::new();
    cpus.iter().for_each(|&cpu| set.set(cpu).unwrap());
    nix::sched::sched_setaffinity(nix::unistd::Pid::from_raw(0), &set).expect("the benchmark needs CPUs 0 and 1");
}

fn set_network(workload: &Workload) {
    assert_ne!(
        std::fs::read_link("/proc/self/ns/net").ok(),
        std::fs::read_link("/proc/1/ns/net").ok(),
        "run this through tests/bench"
    );
    succeed(external("ip").args(["link", "set", "lo", "up", "mtu", &workload.mtu.to_string()]));
}
