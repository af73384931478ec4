//! The manual agrees with the program, and the man pages with the manual.

use std::collections::BTreeSet;
use std::fs;

use taberna_master::faults::Faults;
use taberna_tests::tools::{repository, succeed};
use taberna_tests::*;

const VHOST: &str =
    "\n[[vhost]]\nserver_names = ['added.test']\ndocument_root = 'www'\ntls.cert = 'c'\ntls.key = 'k'\n";

fn page(path: &str) -> String {
    fs::read_to_string(repository().join(path)).unwrap()
}

fn all_pages() -> Vec<String> {
    let docs = fs::read_dir(repository().join("docs"))
        .unwrap()
        .map(|entry| format!("docs/{}", entry.unwrap().file_name().display()));
    docs.chain(["README.md".into(), "CONTRIBUTING.md".into()]).collect()
}

#[track_caller]
fn parse(text: &str) -> taberna_master::config::Config {
    let mut faults = Faults::default();
    let config = taberna_master::config::parse(text, "/".as_ref(), &mut faults);
    assert!(faults.is_empty(), "{faults}\nin:\n{text}");
    config.unwrap()
}

/// Each row of the reference's tables: the dotted key and its default.
fn documented_keys() -> Vec<(String, String)> {
    let mut table = String::new();
    let mut keys = Vec::new();
    for line in page("docs/configuration.md").lines() {
        if let Some(heading) = line.strip_prefix("## ") {
            table =
                if heading.starts_with('[') { format!("{}.", heading.trim_matches(['[', ']'])) } else { String::new() };
        } else if let Some((key, rest)) = line.strip_prefix("| `").and_then(|row| row.split_once("` | ")) {
            keys.push((format!("{table}{key}"), rest.split(" | ").next().unwrap().trim_matches('`').to_owned()));
        }
    }
    keys
}

#[test]
fn every_key_is_documented_with_its_true_default() {
    let documented = documented_keys();
    let known: BTreeSet<String> = taberna_master::config::known_keys()
        .into_iter()
        .map(|key| key.replace("vhost.security", "server.security"))
        .collect();
    assert_eq!(documented.iter().map(|row| row.0.clone()).collect::<BTreeSet<_>>(), known);

    let defaults_of = |table: &str| -> String {
        let rows = documented
            .iter()
            .filter(|row| row.1 != "required")
            .filter_map(|(key, default)| Some((key.strip_prefix(table)?, default)));
        rows.filter(|row| !row.0.starts_with("tls.c") || table == "server.")
            .map(|(key, default)| format!("{key} = {default}\n"))
            .collect()
    };
    let tenant = "[[tenant]]\nname = 'a'\nuser = 'a'\n";
    let spelled_out = format!(
        "[server]\n{}{VHOST}{}{tenant}{}",
        defaults_of("server."),
        defaults_of("vhost."),
        defaults_of("tenant.")
    );
    assert_eq!(parse(&spelled_out), parse(&format!("{VHOST}{tenant}")));
}

#[test]
fn every_configuration_example_parses() {
    let mut count = 0;
    for text in all_pages().iter().map(|path| page(path)) {
        for example in text.split("```toml\n").skip(1).map(|rest| rest.split("```").next().unwrap()) {
            parse(&if example.contains("[[vhost]]") { example.to_owned() } else { format!("{example}{VHOST}") });
            count += 1;
        }
    }
    assert!(count >= 4);

    let packaged = page("packaging/taberna.toml") + &page("packaging/default-site.toml");
    assert_eq!(parse(&packaged).vhost_configs.len(), 1);
    let uncommented =
        packaged.lines().map(|line| line.strip_prefix('#').filter(|rest| !rest.starts_with(' ')).unwrap_or(line));
    assert_eq!(parse(&uncommented.collect::<Vec<_>>().join("\n")).vhost_configs.len(), 2);
}

#[test]
fn every_command_option_and_metric_is_documented() {
    let server = Setup::new().with("metrics.enabled", true).with("metrics.listen", "['127.0.0.1:0']").start();
    let help = succeed(&mut server.taberna(&["--help"]));
    let commands = page("docs/commands.md");
    let listed = help.split_once("Commands:\n").unwrap().1.lines().map_while(|line| line.split_whitespace().next());
    for command in listed.filter(|command| *command != "help") {
        let heading = format!("{command}\n");
        let rows: String = commands.split("\n## ").filter(|section| section.starts_with(&heading)).collect();
        assert!(!rows.is_empty(), "{command}");
        let options = succeed(&mut server.taberna(&[command, "--help"]));
        options
            .split_whitespace()
            .filter(|word| word.starts_with("--") && *word != "--help")
            .for_each(|option| assert_contains(&rows, option));
    }
    let metrics = Target::new(server.listener("metrics"), "x").plain().get("/metrics").text();
    for name in metrics.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()) {
        assert_contains(page("docs/operations.md"), format!("`{name}`"));
    }
}

#[test]
fn every_link_between_pages_leads_somewhere() {
    for path in all_pages() {
        for link in page(&path)
            .split("](")
            .skip(1)
            .map(|rest| rest.split(')').next().unwrap())
            .filter(|link| !link.contains("://"))
        {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target =
                if file.is_empty() { repository().join(&path) } else { repository().join(&path).with_file_name(file) };
            let slug = |heading: &str| {
                heading.to_lowercase().replace(' ', "-").replace(|c: char| !c.is_alphanumeric() && c != '-', "")
            };
            let has_anchor = |text: String| {
                text.lines().filter_map(|line| line.strip_prefix("## ")).any(|heading| slug(heading) == anchor)
            };
            assert!(
                fs::read_to_string(target).is_ok_and(|text| anchor.is_empty() || has_anchor(text)),
                "{path}: {link}"
            );
        }
    }
}

/// Knows just the Markdown that the two pages use. A table row becomes a tagged paragraph.
fn roff(markdown: &str) -> String {
    let escape = |text: &str| text.replace('\\', "\\e").replace('-', "\\-").replace('\'', "\\(aq").replace('…', "...");
    let inline = |text: &str| {
        let spans = text.split('`').enumerate().map(|(index, span)| match index % 2 {
            0 => escape(&span.replace("**", "")),
            _ => format!("\\fB{}\\fR", escape(span)),
        });
        format!("\\&{}\n", spans.collect::<String>())
    };
    let mut out = String::new();
    let mut in_code = false;
    let mut after_blank = false;
    for line in markdown.lines() {
        let cells: Vec<&str> = line
            .strip_prefix("| ")
            .and_then(|row| row.strip_suffix(" |"))
            .map(|row| row.split(" | ").collect())
            .unwrap_or_default();
        out += &match (line, &cells[..]) {
            _ if line.starts_with("```") => {
                in_code = !in_code;
                if in_code { ".PP\n.RS 4\n.EX\n" } else { ".EE\n.RE\n" }.into()
            }
            _ if in_code => format!("\\&{}\n", escape(line)),
            _ if line.is_empty() || line.starts_with("|-") => String::new(),
            _ if line.starts_with("# ") => ".SH DESCRIPTION\n".into(),
            _ if line.starts_with("## [") => format!(".SH {}\n", &line[3..]),
            _ if line.starts_with("## ") => format!(".SH {}\n", line[3..].to_uppercase()),
            _ if line.starts_with("- ") => format!(".IP \\(bu 2\n{}", inline(&line[2..])),
            (_, [heading, ..]) if !heading.starts_with('`') => String::new(),
            (_, [term, meaning]) => format!(".TP\n{}{}", inline(term), inline(meaning)),
            (_, [key, "required", meaning]) => {
                format!(".TP\n{}{}", inline(&format!("{key} (required)")), inline(meaning))
            }
            (_, [key, default, meaning]) => {
                format!(".TP\n{}{}", inline(&format!("{key} = {}", default.trim_matches('`'))), inline(meaning))
            }
            _ => format!(
                "{}{}",
                if after_blank && !out.lines().last().is_some_and(|last| last.starts_with(".SH")) {
                    ".PP\n"
                } else {
                    ""
                },
                inline(line.trim_start())
            ),
        };
        after_blank = line.is_empty();
    }
    out
}

#[test]
fn the_man_pages_are_current() {
    for (name, section, summary, source, other) in [
        ("taberna", 8, "static file server with HTTP/3 and sandboxed workers", "docs/commands.md", "taberna.toml (5)"),
        ("taberna.toml", 5, "configuration of the taberna file server", "docs/configuration.md", "taberna (8)"),
    ] {
        let head = format!(
            ".\\\" Made from {source} by: TABERNA_UPDATE=1 cargo test manual\n.TH {} {section} \"\" taberna\n.nh\n.ad l\n",
            name.to_uppercase()
        );
        let tail = format!(".SH SEE ALSO\n.BR {other},\nand the rest of the manual in\n.IR /usr/share/doc/taberna .\n");
        let expected = format!("{head}.SH NAME\n{name} \\- {summary}\n{}{tail}", roff(&page(source)));
        let path = format!("packaging/man/{name}.{section}");
        if std::env::var_os("TABERNA_UPDATE").is_some() {
            fs::write(repository().join(&path), &expected).unwrap();
        }
        assert!(page(&path) == expected, "{path} is out of date: TABERNA_UPDATE=1 cargo test manual");
    }
}
