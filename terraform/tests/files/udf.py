def keep(line):
    return line
