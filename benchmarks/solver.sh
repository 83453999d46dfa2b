#!/bin/sh
# Usage: solver.sh LOG A B. Prints 3 - 0.6 A - 0.8 B after a while, and logs its start and its end.
echo "start $2 $3" >>"$1"
# One run in ten outlasts the second that an interrupted program is given to finish.
case "$2" in
*7) sleep 1.6 ;;
*[0-4]) sleep 0.1 ;;
*) sleep 0.3 ;;
esac
awk -v a="$2" -v b="$3" 'BEGIN { printf "%.17g\n", 3 - 0.6 * a - 0.8 * b }'
echo "end $2 $3" >>"$1"
