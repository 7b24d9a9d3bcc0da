# What both installers share. They are called with a prefix and the checksum of setup.cfg.
# Each finished step leaves a stamp in PREFIX/done, so an interrupted install resumes.

FIREDRAKE=2026.10.0
PETSC=3.26.0  # what Firedrake pins for petsc4py; a later patch release warns at every import
SLEPC=3.26.0
GMSH=4.13.1   # gives the paper's meshes, triangle for triangle
GUIDE=https://www.firedrakeproject.org/install.html

prefix=$1
checksum=$2
log=$prefix/install.log
checkout=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)

say() { echo "with-firedrake: $*" >&2; }

give_up() {
    say "$1"
    say "Install Firedrake as $GUIDE describes, activate it, and run this command again."
    exit 2
}

# Wait for any other install in the prefix. The lock lasts until this script and its children have ended.
take_lock() {
    mkdir -p "$prefix/done" || give_up "I cannot write to $prefix. Set FORMOPT_CACHE to a folder of yours."
    exec 9>"$prefix/lock"
    if ! flock -n 9; then
        say "Waiting for another install in $prefix."
        flock 9
    fi
}

# step NAME DESCRIPTION: run install_NAME, unless its stamp is there. A suffix after a dash counts for the stamp only.
step() {
    [ ! -e "$prefix/done/$1" ] || return 0
    say "$2"
    local start=$SECONDS status
    set +e
    (set -ex; "install_${1%%-*}") >>"$log" 2>&1 </dev/null
    status=$?
    set -e
    if [ "$status" -ne 0 ]; then
        tail -n 25 "$log" >&2
        say "That step failed; the whole log is $log. Run the command again to resume, or see $GUIDE."
        exit 1
    fi
    touch "$prefix/done/$1"
    say "${2%% *} done in $((SECONDS - start)) s"
}
