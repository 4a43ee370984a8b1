#!/usr/bin/env bash
# Shows that the simulations guard the guarantee: it weakens a copy of the certifier in one way at a
# time, and requires the named simulation to fail by missing too often.
set -euo pipefail
# shellcheck source=scripts/env.sh
. "$(dirname "$0")/env.sh"
mkdir -p "$target/weakened"
cd "$target/weakened"
export CARGO_TARGET_DIR=$PWD/target

weaken() {
    local fault=$1 file=crates/select/src/certify/$2 from=$3 to=$4 simulation=$5 source
    rm -rf source
    mkdir source
    cp -R "$repository"/{Cargo.toml,Cargo.lock,bench,crates,pgrx-tests,src} source
    source=$(<"source/$file")
    [[ $source == *"$from"* ]] || { echo "$file no longer holds: $from" && exit 1; }
    printf '%s\n' "${source/"$from"/"$to"}" >"source/$file"
    cargo test --release --locked --manifest-path source/Cargo.toml --package approx-select --lib --test simulation \
        -- --exact "guarantee::$simulation" "certify::tests::$simulation" >log 2>&1 || true
    if ! grep --only-matching --max-count=1 '[0-9]* misses in [0-9]* runs; at most [0-9]* are allowed' log >caught; then
        cat log
        echo "NOT caught: $fault"
        exit 1
    fi
    echo "caught: $fault: $(<caught)"
}

weaken "a claim is one error too tight" ladder.rs \
    'rung.bound as usize + 1' 'rung.bound as usize + 2' a_few_hidden_matches
weaken "a ladder's risk is halved" ladder.rs \
    'broken += missing;' 'broken += missing / 2.0;' impostors_on_top
weaken "audits are a fifth rarer than claimed" offer.rs \
    'coin < rate' 'coin < rate * 0.8' many_hidden_matches
weaken "a sweep forgives every other catch" offer.rs \
    'sweep.caught += 1;' 'sweep.caught += row % 2;' precision_under_a_budget
weaken "a cut is two matches too high" sample.rs \
    'law.cdf(index)' 'law.cdf(index.saturating_sub(2))' recall_under_a_budget_by_one_uniform_sample
weaken "an abandoned sweep gives its risk back" mod.rs \
    'self.sweeps[side as usize] = Sweep::default();' \
    'self.risk_left += risk(&std::mem::take(&mut self.sweeps[side as usize]).ladder);' abandoned_sweeps_share_one_risk
