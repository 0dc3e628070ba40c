% Writes the sample files beside it: octave write.m
charges = {[0.5 -0.5], [1 0 -1]};
totals = charges{1}' + charges{2};
count = reshape(1:36, 2, 3, 2, 3);
T = (2 + sin(count .^ 2) + 1i * cos(count)) .* reshape(totals(:) == totals(:)', 2, 3, 2, 3);
save -v6 v6.mat T charges
save -v7 v7.mat T charges
save -hdf5 octave.h5 T
