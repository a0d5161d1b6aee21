# Each line from the console is a script in base64.
stty -echo
while echo "guest command exited with $?" && read -r line; do
	sh -ec ". /run/guest/functions.sh; $(echo "$line" | base64 -d)" </dev/null
done
